package registry

import (
	"context"
	"errors"
	"net/http"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

var errUserErased = apierr.New(http.StatusForbidden, "user_erased", "this device holds the data of a user who has been erased; wipe it before signing in again")

// Erasure is a user's own request to be erased.
type Erasure struct {
	// At is when that happens. It is zero if they have not asked, or have taken it back.
	At time.Time `json:"at,omitzero"`
	// FreesSubject is set once the time has come, unless an administrator had shut the user out by then.
	FreesSubject bool `json:"freesSubject,omitempty"`
}

// Pending reports whether the user has asked, and has not been purged yet.
func (e Erasure) Pending() bool { return !e.At.IsZero() }

// Successor is kept on the record of a subject whose user has erased themselves. The subject's next user has another
// id, so nothing that names the old one, in a rule, a document or a database's name, opens to them.
type Successor struct {
	User ident.UserID `json:"user"`
	// Since is the time of the erasure. A token from before it does not sign in.
	Since time.Time `json:"since"`
}

// keepsCheckpoints reports whether a purge leaves the user's checkpoints bound to their tenants. Otherwise a
// device that still holds the erased documents would push them to the Successor.
func (u *User) keepsCheckpoints() bool { return u.Erasure.FreesSubject }

// erasureReminder lets any instance find an Erasure without reading every user. It is written before the user.
type erasureReminder struct {
	records.Meta
	User ident.UserID `json:"user"`
	At   time.Time    `json:"at"`
}

// RequestErasure signs a user out, and sets the time at which EraseDue erases them. Asking again keeps the first time.
func (r *Registry) RequestErasure(ctx context.Context, id ident.UserID, after time.Duration) (*User, error) {
	user, changed, err := r.UpdateAccount(ctx, id, func(u *User) error {
		if u.Erasure.Pending() {
			return nil
		}
		if teams := u.owned() - 1; teams > 0 {
			return apierr.Conflict("first hand over or delete the teams that you own (%d)", teams)
		}
		u.Erasure.At, u.DeviceKeys = now().Add(after), nil
		u.Credentials.TokenEpoch++
		_, _, err := r.erasureReminders.Update(ctx, digest(string(id)), func(reminder *erasureReminder) error {
			reminder.User, reminder.At = id, u.Erasure.At
			return nil
		})
		return err
	})
	if changed {
		audit.Record(ctx, r.log, "user_erasure_requested", "user", id, "at", Timestamp(user.Erasure.At))
	}
	return user, err
}

// CancelErasure takes a user's request back, if they have made one.
func (r *Registry) CancelErasure(ctx context.Context, id ident.UserID) (*User, error) {
	var pending bool
	user, _, err := r.UpdateAccount(ctx, id, func(u *User) error {
		pending, u.Erasure = u.Erasure.Pending(), Erasure{}
		return nil
	})
	if pending && err == nil {
		audit.Record(ctx, r.log, "user_erasure_cancelled", "user", id)
	}
	return user, err
}

// EraseDue deletes each user whose time has come, and has purge erase them. It returns the time of the next erasure, or
// zero. Any number of instances may run it at once, and it completes what a crash cut short.
func (r *Registry) EraseDue(ctx context.Context, purge func(context.Context, ident.UserID) (*User, error)) (next time.Time, err error) {
	var failed error
	err = r.erasureReminders.Each(ctx, "", func(reminder *erasureReminder) error {
		if !reminder.At.After(time.Now()) {
			failed = errors.Join(failed, r.eraseIfDue(audit.WithActor(ctx, string(reminder.User)), reminder, purge))
		} else if next.IsZero() || reminder.At.Before(next) {
			next = reminder.At
		}
		return ctx.Err()
	})
	return next, errors.Join(err, failed)
}

func (r *Registry) eraseIfDue(ctx context.Context, reminder *erasureReminder, purge func(context.Context, ident.UserID) (*User, error)) error {
	var due bool
	user, _, err := r.UpdateUser(ctx, reminder.User, func(u *User) error {
		if due = u.Purged || u.Erasure.Pending() && !u.Erasure.At.After(time.Now()); due {
			u.Erasure.FreesSubject = u.Erasure.FreesSubject || !u.Deleted() && !u.Suspended()
			u.Delete()
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case due:
		if _, err := purge(ctx, user.ID); err != nil {
			return err
		}
		if err := r.freeSubject(ctx, user); err != nil {
			return err
		}
	case user.Erasure.Pending() || time.Since(reminder.At) < linkTimeout:
		return nil // The request that wrote the reminder may be about to write the user.
	}
	return ignoreStale(r.erasureReminders.Delete(ctx, reminder))
}

func (r *Registry) freeSubject(ctx context.Context, erased *User) error {
	subject := erased.SignIn.Alias
	if subject == "" && !erased.Provisioned {
		subject = erased.ID
	}
	if subject == "" || !erased.Erasure.FreesSubject {
		return nil
	}
	successor := Successor{r.derivedID(ExternalID{Kind: "successor", ID: string(erased.ID)}, 0), erased.DeletedAt}
	_, _, err := r.users.Update(ctx, string(subject), func(u *User) error {
		if !u.Stored() || !successor.Since.After(u.Successor.Since) {
			return records.ErrUnchanged
		}
		u.Successor = successor
		return nil
	})
	return err
}

// UserOfToken returns the user whom a token signs in as, deleted or not, and their id. If there is none, id is the one to give them.
func (r *Registry) UserOfToken(ctx context.Context, token *ident.Token) (user *User, id ident.UserID, err error) {
	// A deletion is confirmed in the store, since another instance may just have freed the subject.
	if user, id, err = userOfToken(ctx, r.users.Get, token); user != nil && user.Deleted() {
		return r.FreshUserOfToken(ctx, token)
	}
	return user, id, err
}

// FreshUserOfToken is UserOfToken past the cache.
func (r *Registry) FreshUserOfToken(ctx context.Context, token *ident.Token) (*User, ident.UserID, error) {
	return userOfToken(ctx, r.users.Fresh, token)
}

func userOfToken(ctx context.Context, read reader[User], token *ident.Token) (user *User, id ident.UserID, err error) {
	id = ident.UserIDOf(token.Sub)
	user, err = read(ctx, string(id))
	succeeded := user != nil && user.Successor.User != ""
	if succeeded {
		if !token.IssuedAt.IsZero() && token.IssuedAt.Unix() < user.Successor.Since.Unix() {
			return nil, "", errSignInEnded
		}
		id = user.Successor.User
		user, err = read(ctx, string(id))
	}
	if user != nil && user.AliasOf != "" {
		id = user.AliasOf
		user, err = read(ctx, string(id))
	}
	// A device of the erased user goes on getting tokens. It must neither sign them up again, nor reach their successor.
	if err == nil && succeeded && token.DeviceUser != "" && token.DeviceUser != id {
		return nil, "", errUserErased
	}
	return user, id, err
}
