package acl

import (
	"net/http"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

// UserAction is something done to a user's record.
type UserAction string

// The actions on a user. Each is also the verb of its refusal.
const (
	ReadUser    UserAction = "read"
	EditUser    UserAction = "update"
	DeleteUser  UserAction = "delete"
	RestoreUser UserAction = "restore"
	SuspendUser UserAction = "suspend"
	ResumeUser  UserAction = "resume"
	PurgeUser   UserAction = "purge"
)

// OnUser decides an action on a user, who need not exist.
func OnUser(caller *ident.Caller, action UserAction, user ident.UserID) error {
	if caller.Key != nil {
		return onUserWithKey(caller.Key, action)
	}
	self := caller.User == user
	switch {
	case self && (action == DeleteUser || action == SuspendUser):
		return apierr.Forbidden("users cannot %s themselves", action)
	case caller.Admin, self && (action == ReadUser || action == EditUser):
		return nil
	case self:
		return apierr.Forbidden("only an administrator may %s a user", action)
	}
	return apierr.Forbidden("only an administrator may %s another user", action)
}

// WhileErasing decides a request of a user who may have asked to be erased. route is a path of the route table.
// They can only see that, repeat it or take it back.
func WhileErasing(caller *ident.Caller, method, route string) error {
	if caller.EraseAt.IsZero() || route == "/__users/:id/erase" || route == "/__users/:id/keep" || route == "/__users/:id" && method == http.MethodGet {
		return nil
	}
	return apierr.Forbidden("this user has asked to be erased at %s; POST /__users/me/keep takes that back", caller.EraseAt.Format(time.RFC3339))
}
