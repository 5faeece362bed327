package registry

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

// ErrNoUser is the 404 for a user.
var ErrNoUser = apierr.NotFound("user not found")

// User returns a user, deleted or not, or nil if there is none.
func (r *Registry) User(ctx context.Context, id ident.UserID) (*User, error) {
	return notAlias(r.users.Get(ctx, string(id)))
}

// FreshUser is User past the cache.
func (r *Registry) FreshUser(ctx context.Context, id ident.UserID) (*User, error) {
	return notAlias(r.users.Fresh(ctx, string(id)))
}

// MembersOf is User for each of a tenant's members, in their order.
func (r *Registry) MembersOf(ctx context.Context, tenant *Tenant) ([]*User, error) {
	ids := make([]string, len(tenant.Members))
	for i := range tenant.Members {
		ids[i] = string(tenant.Members[i].User)
	}
	return r.users.GetAll(ctx, ids)
}

func notAlias(user *User, err error) (*User, error) {
	if err != nil || user == nil || user.AliasOf != "" {
		return nil, err
	}
	return user, nil
}

// UserSigningInAs is User for the id that a token maps to, which may be a provisioned user's alias.
func (r *Registry) UserSigningInAs(ctx context.Context, id ident.UserID) (*User, error) {
	user, err := r.users.Get(ctx, string(id))
	if err == nil && user != nil && user.AliasOf != "" {
		return r.User(ctx, user.AliasOf)
	}
	return user, err
}

// FreshUserSigningInAs is UserSigningInAs past the cache.
func (r *Registry) FreshUserSigningInAs(ctx context.Context, id ident.UserID) (*User, error) {
	user, err := r.users.Fresh(ctx, string(id))
	if err == nil && user != nil && user.AliasOf != "" {
		return r.FreshUser(ctx, user.AliasOf)
	}
	return user, err
}

// ResolveUser returns the internal id for an id in either form. A subject
// can itself begin with "user_", so the internal reading counts only if such a user exists.
func (r *Registry) ResolveUser(ctx context.Context, given string) (ident.UserID, error) {
	unknown := ident.UserIDOf(given)
	if strings.HasPrefix(given, ident.UserPrefix) {
		unknown = ident.UserID(given)
		if user, err := r.UserSigningInAs(ctx, unknown); err != nil {
			return "", err
		} else if user != nil {
			return user.ID, nil
		}
	}
	user, _, err := r.UserOfToken(ctx, &ident.Token{Sub: given})
	if user == nil {
		return unknown, err
	}
	return user.ID, nil
}

// CreateUser stores the user that fill describes, unless the id is taken, and returns whoever then has it.
// It fails with ErrEmailTaken if another user holds the email.
func (r *Registry) CreateUser(ctx context.Context, id ident.UserID, fill func(*User)) (user *User, created bool, err error) {
	user, created, err = r.writeUser(ctx, id, func(u *User) error {
		if u.Stored() {
			return records.ErrUnchanged
		}
		u.ID = id
		fill(u)
		u.fillDefaults()
		return nil
	})
	if err == nil && user.AliasOf != "" {
		user, err = r.Profile(ctx, user.AliasOf)
	}
	return user, created, err
}

func (u *User) fillDefaults() {
	u.PersonalTenant = cmp.Or(u.PersonalTenant, u.ID.PersonalTenant())
	u.ActiveTenant = cmp.Or(u.ActiveTenant, u.PersonalTenant)
}

// CreateAlias points the id that a provisioned user's tokens map to at that user, unless the id is taken.
func (r *Registry) CreateAlias(ctx context.Context, alias, user ident.UserID) error {
	_, _, err := r.users.Update(ctx, string(alias), func(u *User) error {
		if u.Stored() {
			return records.ErrUnchanged
		}
		u.ID, u.AliasOf = alias, user
		return nil
	})
	return err
}

// UpdateUser applies change to a user, deleted or not, whose teams it first brings up to date.
// change may run more than once. It fails with ErrNoUser, or with ErrEmailTaken.
func (r *Registry) UpdateUser(ctx context.Context, id ident.UserID, change func(*User) error) (user *User, changed bool, err error) {
	return r.writeUser(ctx, id, func(u *User) error {
		if !u.Stored() || u.AliasOf != "" {
			return ErrNoUser
		}
		if err := r.syncTeams(ctx, u); err != nil {
			return err
		}
		return change(u)
	})
}

// RestoreUser undoes a soft delete. If the email has gone to someone else meanwhile, the user comes back without it.
func (r *Registry) RestoreUser(ctx context.Context, id ident.UserID) (*User, error) {
	restore := func(u *User) error {
		if u.Purged {
			return apierr.NotFound("the user has been purged")
		}
		u.Restore()
		return nil
	}
	user, _, err := r.UpdateUser(ctx, id, restore)
	if errors.Is(err, ErrEmailTaken) {
		user, _, err = r.UpdateUser(ctx, id, func(u *User) error { u.Email = Email{}; return restore(u) })
	}
	return user, err
}

func (r *Registry) writeUser(ctx context.Context, id ident.UserID, change func(*User) error) (*User, bool, error) {
	var before *User
	var claim *emailClaim
	user, wrote, err := r.users.Update(ctx, string(id), func(u *User) (err error) {
		var unchanged []byte
		before, unchanged = deepCopy(u)
		if err := change(u); err != nil {
			return err
		}
		if u.Purged {
			u.keepOnlyIDs() // Whatever the change was, nothing personal comes back.
		}
		if u.prepareWrite(before); bytes.Equal(unchanged, encode(u)) {
			return records.ErrUnchanged
		}
		if address := u.reservedEmail(); address != "" && address != before.reservedEmail() {
			claim, err = r.claimEmail(ctx, u)
		}
		return err
	})
	if err != nil || !wrote {
		return user, false, err
	}
	if user.revokes(before) {
		defer delayRevocationReply(time.Now())
	}
	r.clearDraft(ctx, claim)
	r.reportUserAccess(before, user)
	r.auditUser(ctx, before, user)
	r.auditDeviceKeys(ctx, before, user)
	newlyKnown := before.SignIn != user.SignIn
	if (newlyKnown || before.ActiveTenant != user.ActiveTenant) && r.options.ActiveTenantChanged != nil {
		r.options.ActiveTenantChanged(ctx, user)
	}
	return user, true, nil
}

// prepareWrite stamps the changed fields of a user, and adds a revision.
func (u *User) prepareWrite(before *User) {
	u.FromProvider.forgetReplaced(u)
	signIn := before.SignIn != u.SignIn
	// updatedAt also changes for fields that only the back office shows, but not for a first sign-in.
	if stampChangedFields(&u.Entity, userFields(), before, u) && !signIn {
		u.Touch()
	}
	u.addRevision(u.Document)
}

func (r *Registry) auditUser(ctx context.Context, before, after *User) {
	switch {
	case after.Purged && !before.Purged:
		audit.Record(ctx, r.log, "user_purged", "user", after.ID)
		return
	case after.Suspended() && !before.Suspended():
		audit.Record(ctx, r.log, "user_suspended", "user", after.ID)
	case before.Suspended() && !after.Suspended():
		audit.Record(ctx, r.log, "user_resumed", "user", after.ID)
	}
	if !slices.Equal(before.Roles, after.Roles) {
		audit.Record(ctx, r.log, "user_roles_changed", "user", after.ID, "roles", after.Roles)
	}
	if before.Stored() && before.Credentials.TokenEpoch != after.Credentials.TokenEpoch && before.Erasure == after.Erasure {
		audit.Record(ctx, r.log, "user_password_changed", "user", after.ID)
	}
	if before.SignIn.Alias != after.SignIn.Alias {
		audit.Record(ctx, r.log, "user_linked", "user", after.ID, "alias", after.SignIn.Alias)
	}
	if action := lifecycleAction(&before.Entity, &after.Entity); action != "" {
		audit.Record(ctx, r.log, "user_"+action, "user", after.ID)
	}
}

func lifecycleAction(before, after *Entity) string {
	switch {
	case before.Deleted() == after.Deleted():
		return ""
	case after.Deleted():
		return "deleted"
	}
	return "restored"
}
