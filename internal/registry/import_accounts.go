package registry

import (
	"cmp"
	"context"
	"errors"

	"couchgate/internal/ident"
)

// CouchName is what CouchDB's login calls the user.
func (u *User) CouchName() string { return cmp.Or(u.BackOffice.Username, u.ID.Sub()) }

// ImportedAccount is someone who logs in by password to the source of an import.
type ImportedAccount struct {
	ID ident.UserID
	// Source is the address of the database that lists them.
	Source                              string
	Username, Name, Email, PasswordHash string
}

// ImportAccount makes the user if the id is free, and returns whoever has it. A user of the same source gets
// a password that has changed there, unless it has been changed here.
func (r *Registry) ImportAccount(ctx context.Context, a ImportedAccount) (user *User, created bool, err error) {
	imported := digest(a.PasswordHash)
	if user, err = r.FreshUserSigningInAs(ctx, a.ID); err != nil {
		return nil, false, err
	}
	if user != nil {
		outdated := func(u *User) bool { return u.Credentials.Imported != "" && u.Credentials.Imported != imported }
		if user.BackOffice.ImportedFrom != a.Source || user.Deleted() || !outdated(user) {
			return user, false, nil
		}
		user, _, err = r.UpdateAccount(ctx, a.ID, func(u *User) error {
			if outdated(u) {
				u.SetPassword(a.PasswordHash, false)
				u.Credentials.Imported = imported
			}
			return nil
		})
		return user, false, err
	}
	if _, err := r.storeLoginName(ctx, a.Username, a.ID); err != nil {
		return nil, false, err
	}
	// Provisioned keeps out a provider's token whose subject happens to be this name.
	fill := func(u *User) {
		u.Provisioned, u.Name, u.Email = true, a.Name, Email{Address: a.Email}
		u.BackOffice = BackOffice{Username: a.Username, ImportedFrom: a.Source}
		u.Credentials = Credentials{PasswordHash: a.PasswordHash, Imported: imported}
	}
	if user, created, err = r.CreateUser(ctx, a.ID, fill); errors.Is(err, ErrEmailTaken) {
		a.Email = ""
		return r.CreateUser(ctx, a.ID, fill)
	}
	return user, created, err
}
