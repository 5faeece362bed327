package proxy

import (
	"encoding/hex"
	"strings"

	"couchgate/internal/protocol/apierr"
)

// followUserDB points a request for /userdb-{hex of a name}, which is couch_peruser's
// name for a user's database, at the app --userdb of the caller's personal tenant.
func (p *Proxy) followUserDB(dr *dbRequest) error {
	if p.opts.UserDB == "" || dr.urlTenant != "" {
		return nil
	}
	digits, prefixed := strings.CutPrefix(dr.name, "userdb-")
	name, err := hex.DecodeString(digits)
	if !prefixed || err != nil {
		return nil // It is the name of some other database.
	}
	own := dr.caller.Key == nil && string(name) == dr.caller.User.Sub()
	if !own && dr.caller.Key == nil {
		user, err := p.opts.Registry.User(dr.r.Context(), dr.caller.User)
		if err != nil {
			return err
		}
		own = user != nil && user.CouchName() == string(name)
	}
	if !own {
		return apierr.Forbidden("this is not the caller's own database")
	}
	dr.urlTenant, dr.name = string(dr.caller.PersonalTenant), p.opts.UserDB
	return nil
}

// sessionName is the caller's id, or for one who came by CouchDB's login the name that they log in with.
func (p *Proxy) sessionName(dr *dbRequest) (string, error) {
	if dr.caller.Token == nil || !dr.caller.Token.Session {
		return string(dr.caller.User), nil
	}
	user, err := p.opts.Registry.User(dr.r.Context(), dr.caller.User)
	if err != nil || user == nil {
		return "", err
	}
	return user.CouchName(), nil
}
