package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/url"
	"strings"
)

// checkPerUserFlags points --from at the server's database of users, where such an import begins.
func (c *importCommand) checkPerUserFlags() (iterations [][2]int64, err error) {
	switch {
	case c.Into == "":
		return nil, errors.New("--per-user needs --into, the app that each user's database becomes")
	case c.Subs != "" || c.CreateTenants || c.IntoExistingTeams:
		return nil, errors.New("--subs, --create-tenants and --into-existing-teams do not go with --per-user")
	case strings.ContainsAny(c.UsersFrom, ":@"):
		return nil, errors.New("--users-from: with --per-user, expected the name of a database on the server of --from")
	case c.HashIterations != "" && json.Unmarshal([]byte(c.HashIterations), &iterations) != nil:
		return nil, errors.New("--hash-iterations: expected couch-auth's security.iterations, such as [[1600000000000,10000]]")
	}
	c.From = strings.TrimRight(strings.TrimSpace(c.From), "/") + "/" + url.PathEscape(cmp.Or(c.UsersFrom, "_users"))
	c.UsersFrom = ""
	return iterations, nil
}
