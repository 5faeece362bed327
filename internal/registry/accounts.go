package registry

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// loginName points from a username to a user who has, or once had, that username and a password. It is written before
// the user, and counts only while the user's record still has the name.
type loginName struct {
	records.Meta
	User ident.UserID `json:"user"`
	// Since is when the user first took the name. Without it, the user counts as among the first.
	Since time.Time `json:"since,omitzero"`
}

// loginName is the username by which the user can log in, if any.
func (u *User) loginName() string {
	if u.Credentials.PasswordHash == "" {
		return ""
	}
	return u.BackOffice.Username
}

// digest makes a key of fixed length from any texts.
func digest(parts ...string) string {
	sum := sha256.Sum256(encode(parts))
	return hex.EncodeToString(sum[:16])
}

func (r *Registry) storeLoginName(ctx context.Context, name string, user ident.UserID) (*loginName, error) {
	pointer := &loginName{Meta: records.Meta{DocID: r.loginNames.DocID(digest(name) + string(user))}, User: user, Since: time.Now().UTC()}
	return pointer, ignoreStale(r.loginNames.Put(ctx, pointer))
}

// CreateAccount stores a provisioned user who can log in by password. It fails with ErrEmailTaken.
func (r *Registry) CreateAccount(ctx context.Context, username, passwordHash string, fill func(*User)) (*User, error) {
	id := NewUserID()
	pointer, err := r.storeLoginName(ctx, username, id)
	if err != nil {
		return nil, err
	}
	user, _, err := r.CreateUser(ctx, id, func(u *User) {
		u.Provisioned, u.BackOffice.Username, u.Credentials.PasswordHash = true, username, passwordHash
		fill(u)
	})
	if errors.Is(err, ErrEmailTaken) {
		_ = r.loginNames.Delete(ctx, pointer) // One that stays leads nowhere.
	}
	return user, err
}

// UpdateAccount is UpdateUser for a user who is not deleted, and for changes of username or password.
func (r *Registry) UpdateAccount(ctx context.Context, id ident.UserID, change func(*User) error) (user *User, changed bool, err error) {
	return r.UpdateUser(ctx, id, func(u *User) error {
		if u.Deleted() {
			return ErrNoUser
		}
		before := u.loginName()
		err := change(u)
		if name := u.loginName(); err == nil && name != "" && name != before {
			_, err = r.storeLoginName(ctx, name, id)
		}
		return err
	})
}

// AccountsByUsername returns the users who have a password and exactly this username. Of more than limit, it
// returns those who took the name first, so that newcomers cannot push anyone out.
func (r *Registry) AccountsByUsername(ctx context.Context, username string, limit int) (users []*User, err error) {
	var pointers []*loginName
	if err := r.loginNames.Each(ctx, digest(username), func(p *loginName) error { pointers = append(pointers, p); return nil }); err != nil {
		return nil, err
	}
	slices.SortStableFunc(pointers, func(a, b *loginName) int { return a.Since.Compare(b.Since) })
	for _, pointer := range pointers {
		user, err := r.FreshUser(ctx, pointer.User)
		if err != nil {
			return nil, err
		}
		if user != nil && !user.Deleted() && user.loginName() == username {
			users = append(users, user)
		}
		if len(users) == limit {
			break
		}
	}
	return users, nil
}
