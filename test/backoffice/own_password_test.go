package backoffice_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

const ownPassword = "/__users/me/password"

// remembered logs in, and returns a client with the device key.
func (o *office) remembered(t *testing.T, name, device string) *harness.Client {
	reply := o.anyone.Post(t, "/login", doc{"username": name, "password": password, "remember": true, "deviceName": device}).Want(200)
	return o.anyone.WithToken(reply.String("deviceKey.key"))
}

func TestRememberedLoginsReplaceTheIdlestAtTheLimit(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--max-device-keys", "3")
	path := o.create(t, "ann")
	plain := o.tryLogin(t, "ann", password).Want(200)
	assert.False(t, plain.Has("deviceKey"))
	assert.Equal(t, path, "/users/"+plain.String("userId"))
	ann := o.anyone.WithToken(plain.String("token"))
	ann.Post(t, "/__users/me/device-keys", doc{"name": "Made by hand"}).Want(201)
	inUse, idle := o.remembered(t, "ann", "In use"), o.remembered(t, "ann", "Idle")
	inUse.Get(t, "/__users/me").Want(200)

	o.remembered(t, "ann", "New")
	assert.Equal(t, []string{"Made by hand", "In use", "New"}, ann.Get(t, "/__users/me/device-keys").Want(200).Pluck("", "name"))
	idle.Get(t, "/__users/me").Want(401)

	user := "/__users/" + plain.String("userId")
	o.admin(t).Post(t, user+"/suspend", nil).Want(200)
	assert.Contains(t, o.anyone.Post(t, "/login", doc{"username": "ann", "password": password, "remember": true}).Want(403).String("message"), "suspended")
	o.admin(t).Post(t, user+"/resume", nil).Want(200)
	inUse.Get(t, "/__users/me").Want(200)

	o.Patch(t, path, doc{"password": "set by the back office"}).Want(200)
	inUse.Get(t, "/__users/me").Want(401)
}

func TestUsersChangeTheirOwnPassword(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--login-attempts", "3")
	id := strings.TrimPrefix(o.create(t, "ann"), "/users/")
	session, phone, laptop := o.login(t, "ann"), o.remembered(t, "ann", "Phone"), o.remembered(t, "ann", "Laptop")
	change := func() doc { return doc{"currentPassword": password, "newPassword": "another"} }

	for _, bad := range []doc{{}, with(change(), "newPassword", ""), with(change(), "newPassword", strings.Repeat("x", 1025)), with(change(), "deviceName", " "), with(change(), "x", 1)} {
		phone.Post(t, ownPassword, bad).Want(400)
	}
	o.admin(t).Post(t, "/__users/"+id+"/password", change()).Want(403)
	assert.Contains(t, o.signIn(t, doc{"sub": "bob"}).Post(t, ownPassword, change()).Want(403).String("reason"), "has no password")
	laptop.Get(t, "/__users/me").Want(200)

	changed := phone.Post(t, ownPassword, with(change(), "remember", true)).Want(200)
	for _, ended := range []*harness.Client{session, phone, laptop} {
		ended.Get(t, "/__users/me").Want(401)
	}
	session, phone = session.WithToken(changed.String("token")), phone.WithToken(changed.String("deviceKey.key"))
	session.Get(t, "/__users/me").Want(200)
	o.tryLogin(t, "ann", password).Want(400)
	assert.Contains(t, o.server.Log(), `"action":"user_password_changed","actor":"`+id+`"`)

	t.Log("a stolen key cannot guess at the password without limit, nor lock its user out by trying")
	harness.Until(t, "the guesses are throttled", func() bool { return phone.Post(t, ownPassword, change()).Want(403, 429).Status == 429 })
	o.tryLogin(t, "ann", "another").Want(200)
}

func TestTheBackOfficeKnowsWhenAUserWasLastSeen(t *testing.T) {
	o := open(t)
	id := strings.TrimPrefix(o.create(t, "ann"), "/users/")
	detail := "/api/v1/admin/users/" + id
	assert.False(t, o.Get(t, detail).Want(200).Has("data.lastSeenAt"))
	ann := o.login(t, "ann")
	rev := ann.Get(t, "/__users/me").Want(200).String("_rev")
	seen := o.Get(t, detail).Want(200)
	assert.Greater(t, seen.String("data.lastSeenAt"), seen.String("data.createdAt"))

	o.server.Restart()
	assert.Equal(t, seen.String("data.lastSeenAt"), o.Get(t, "/api/v1/admin/users?search=ann@").Want(200).String("data.0.lastSeenAt"))
	assert.Equal(t, rev, ann.Get(t, "/__users/me").Want(200).String("_rev"), "being seen gives devices nothing to sync")
	assert.Greater(t, o.Get(t, detail).Want(200).String("data.lastSeenAt"), seen.String("data.lastSeenAt"))
}
