package embedded

import (
	"net/http"
	"slices"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
)

// defaultSecurity admits only server admins, as a new CouchDB database does.
const defaultSecurity = `{"members":{"roles":["_admin"]},"admins":{"roles":["_admin"]}}`

const notDatabaseAdmin = "You are not a db or server admin."

// security says who may use a database. With no members named, anybody may.
type security struct{ admins, members group }

type group struct{ names, roles []string }

func (g group) has(u user) bool {
	return (u.name != "" && slices.Contains(g.names, u.name)) ||
		slices.ContainsFunc(u.roles, func(role string) bool { return slices.Contains(g.roles, role) })
}

func parseSecurity(body rawjson.Value) (*security, error) {
	s := &security{}
	for name, g := range map[string]*group{"admins": &s.admins, "members": &s.members} {
		value := body.Get(name)
		if value != nil && value.Kind() != rawjson.Object {
			return nil, apierr.BadRequest("%s must be a JSON object", name)
		}
		for field, list := range map[string]*[]string{"names": &g.names, "roles": &g.roles} {
			var ok bool
			if *list, ok = value.Get(field).Texts(); !ok && value.Get(field) != nil {
				return nil, apierr.BadRequest("%s must be a JSON list of strings", field)
			}
		}
	}
	return s, nil
}

func (c *call) isServerAdmin() bool { return slices.Contains(c.user.roles, adminRole) }

func (c *call) isDatabaseAdmin() bool { return c.isServerAdmin() || c.security.admins.has(c.user) }

// requireMember also sets c.security, for all but server admins.
func (c *call) requireMember() error {
	if c.isServerAdmin() {
		return nil
	}
	text := string(c.db.Security)
	var ok bool
	if c.security, ok = c.securities.Get(text); !ok {
		var err error
		if c.security, err = parseSecurity(c.db.Security); err != nil {
			return err
		}
		c.securities.Set(text, c.security)
	}
	members := c.security.members
	switch {
	case members.has(c.user), c.isDatabaseAdmin(), len(members.names)+len(members.roles) == 0:
		return nil
	case c.user.name == "":
		return apierr.Unauthorized("You are not authorized to access this db.")
	}
	return apierr.Forbidden("You are not allowed to access this db.")
}

func (c *call) requireServerAdmin() error {
	if !c.isServerAdmin() {
		return apierr.Unauthorized("You are not a server admin.")
	}
	return nil
}

func serverAdmin(next handler) handler {
	return func(c *call) error {
		if err := c.requireServerAdmin(); err != nil {
			return err
		}
		return next(c)
	}
}

func databaseAdmin(next handler) handler {
	return func(c *call) error {
		if !c.isDatabaseAdmin() {
			return apierr.Unauthorized(notDatabaseAdmin)
		}
		return next(c)
	}
}

// requireDesignRights lets only database admins write design documents, with the statuses that CouchDB gives.
func (c *call) requireDesignRights() *apierr.Error {
	switch {
	case c.isDatabaseAdmin():
		return nil
	case c.user.name == "":
		return apierr.Unauthorized(notDatabaseAdmin)
	}
	return apierr.Forbidden(notDatabaseAdmin)
}

func (c *call) getSecurity() error { return c.reply(http.StatusOK, rawjson.Value(c.db.Security)) }

func (c *call) putSecurity() error {
	if c.db.Name == usersDatabase {
		return apierr.Forbidden("You can't edit the security object of the user database.")
	}
	body, err := asObject(c.readJSON())
	if err != nil {
		return err
	}
	if len(body) > 64<<10 {
		return apierr.TooLarge("a security object is limited to 64 KiB")
	}
	if _, err := parseSecurity(body); err != nil {
		return err
	}
	return c.acknowledge(http.StatusOK, c.engine.SetSecurity(c.ctx, c.db.ID, body))
}
