package virtual

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/registry"
)

type userTable struct{ *Options }

func (*userTable) name() string { return "__users" }

func (t *userTable) resolve(ctx context.Context, given string) (string, error) {
	caller := ident.CallerOf(ctx)
	if given == "me" || given == string(caller.User) || given == caller.User.Sub() || given == caller.Token.Sub {
		return string(caller.User), nil
	}
	id, err := t.Registry.ResolveUser(ctx, given)
	return string(id), err
}

func (t *userTable) replicatedRecords(ctx context.Context) ([]record, error) {
	self, err := t.read(ctx, string(ident.CallerOf(ctx).User), true)
	if err != nil || !self.isReplicated() {
		return nil, err
	}
	return []record{self}, nil
}

func (t *userTable) load(ctx context.Context, id string) (record, error) {
	user, err := t.Registry.FreshUser(ctx, ident.UserID(id))
	if user == nil {
		return nil, err
	}
	return userRecord{user, ident.CallerOf(ctx)}, nil
}

func (t *userTable) read(ctx context.Context, id string, evenDeleted bool) (record, error) {
	caller := ident.CallerOf(ctx)
	if err := acl.OnUser(caller, acl.ReadUser, ident.UserID(id)); err != nil {
		return nil, err
	}
	user, err := t.Registry.Profile(ctx, ident.UserID(id))
	if err != nil {
		return nil, err
	}
	if user.Deleted() && !evenDeleted || user.Erased() {
		return nil, registry.ErrNoUser
	}
	return userRecord{user, caller}, nil
}

func (t *userTable) update(ctx context.Context, id string, change func(record) error) (record, error) {
	caller := ident.CallerOf(ctx)
	// Asking first keeps the answer from telling which users exist.
	least := acl.EditUser
	if caller.Key != nil {
		least = acl.DeleteUser
	}
	if err := acl.OnUser(caller, least, ident.UserID(id)); err != nil {
		return nil, err
	}
	user, _, err := t.Registry.UpdateUser(ctx, ident.UserID(id), func(u *registry.User) error {
		if u.Deleted() {
			return registry.ErrNoUser
		}
		return change(userRecord{u, caller})
	})
	return userRecord{user, caller}, err
}

func (*userTable) creatable(string) bool { return false }

func (*userTable) create(context.Context, string, func(record) error) (record, bool, error) {
	return nil, false, apierr.BadRequest(`field "_id" must name a user: users are made by signing in`)
}

// userChange does something to a user, and returns them as they then are.
type userChange func(context.Context, ident.UserID) (*registry.User, error)

// to applies a change to the user in the path, if the caller may take the action on them.
func (t *userTable) to(action acl.UserAction, change userChange) echo.HandlerFunc {
	return func(c echo.Context) error {
		ctx := c.Request().Context()
		id, err := resolvedParam(c, "id", t)
		if err != nil {
			return err
		}
		caller := ident.CallerOf(ctx)
		if err := acl.OnUser(caller, action, ident.UserID(id)); err != nil {
			return err
		}
		user, err := change(ctx, ident.UserID(id))
		return replyWritten(c, userRecord{user, caller}, err)
	}
}

func (t *userTable) setSuspended(suspended bool) userChange {
	return func(ctx context.Context, id ident.UserID) (*registry.User, error) {
		user, _, err := t.Registry.UpdateAccount(ctx, id, func(u *registry.User) error {
			u.SetSuspended(suspended)
			return nil
		})
		return user, err
	}
}

type userRecord struct {
	*registry.User
	caller *ident.Caller
}

func (r userRecord) id() string               { return string(r.ID) }
func (r userRecord) entity() *registry.Entity { return &r.Entity }
func (r userRecord) isReplicated() bool       { return r.ID == r.caller.User && !r.Deleted() }
func (r userRecord) mayEdit() error           { return acl.OnUser(r.caller, acl.EditUser, r.ID) }
func (userRecord) editable() []string         { return acl.EditableUserFields() }

func (r userRecord) softDelete(context.Context) error {
	if err := acl.OnUser(r.caller, acl.DeleteUser, r.ID); err != nil {
		return err
	}
	r.Delete()
	return nil
}

func (r userRecord) set(field string, value json.RawMessage) error {
	var text *string
	if err := strictjson.Value(field, value, &text); err != nil {
		return err
	}
	switch field {
	case "name":
		return r.setName(text)
	case "email":
		return r.setEmail(text)
	default:
		return r.activate(text)
	}
}

func (r userRecord) setName(name *string) error {
	if name == nil {
		r.Name = ""
		return nil
	}
	r.Name = *name
	return registry.CheckName("name", *name)
}

func (r userRecord) setEmail(address *string) error {
	if address == nil {
		r.Email = registry.Email{}
		return nil
	}
	if !r.Email.Is(*address) {
		// An address that an administrator sets for another user is trusted, like one from the back office. One's own
		// is trusted only if the token verifies it.
		self, token := r.ID == r.caller.User, r.caller.Token
		verified := self && token.EmailVerified && registry.NormalEmail(token.Email) == registry.NormalEmail(*address)
		r.Email = registry.Email{Verified: verified, Trusted: verified || !self}
		if self {
			if err := r.CountOwnEmailChange(); err != nil {
				return err
			}
		}
	}
	r.Email.Address = strings.TrimSpace(*address)
	return registry.CheckEmail("email", *address)
}

func (r userRecord) activate(given *string) error {
	if given == nil {
		return apierr.BadRequest(`field "active_tenant_id": expected a string, got null`)
	}
	tenant, member := r.TenantNamed(*given)
	r.ActiveTenant = tenant
	return acl.OnActivating(member)
}
