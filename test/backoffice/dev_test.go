package backoffice_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestWhatDevLeftBehindIsRefusedOrReported(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	production := []string{"--users-api", "--app", "notes"}
	doctor := func(code int) string {
		return o.server.Store.Run(t, append([]string{"doctor"}, production...)...).Want(code).Stdout
	}
	mallory, changed := o.create(t, "mallory"), o.create(t, "ann")
	o.Patch(t, changed, doc{"password": "another"}).Want(200)
	o.Post(t, mallory+"/roles/ADMIN", nil).Want(204)
	session := o.login(t, "mallory")
	operator := o.anyone.With("X-API-Key", strings.TrimSpace(o.server.Store.Run(t, "apikey", "create", "--name", "mine").Want(0).Stdout))
	o.server.Stop()

	refused := o.server.Store.Run(t, append([]string{"serve", "--listen", "127.0.0.1:0"}, production...)...).Want(1)
	assert.Regexp(t, `served with --dev.*couchgate clear-dev`, refused.Stderr)
	assert.Empty(t, refused.Stdout, "it never served")
	assert.Regexp(t, `FAIL .*served with --dev.*`+strings.TrimPrefix(mallory, "/users/"), doctor(1))
	assert.Regexp(t, `test .*\(works only with --dev\)`, o.server.Store.Run(t, "apikey", "list").Want(0).Stdout)

	assert.Contains(t, o.server.Store.Run(t, "clear-dev").Want(0).Stdout, "API keys revoked: 1.")
	o.server.Restart(production...)
	assert.NotContains(t, o.server.Stdout()+doctor(0), "--dev")
	o.Get(t, mallory).Want(401)
	assert.Contains(t, session.Get(t, "/__users/me").Want(401).String("reason"), "--dev")
	o.tryLogin(t, "mallory", password).Want(400)
	o.tryLogin(t, "ann", "another").Want(400)
	assert.Len(t, o.server.Logged("dev_password_refused"), 2)

	t.Log("the operator's own key works, and so does a password set since")
	operator.Patch(t, changed, doc{"password": password}).Want(200)
	o.login(t, "ann").Get(t, "/__users/me").Want(200)

	t.Log("what an instance with --dev makes is no good on one that is running without")
	made := o.server.Store.Start(t, "--dev").Admin(t, "root").Post(t, "/api/v1/admin/api-keys", doc{"name": "late"}).Want(201).String("data.key")
	assert.Contains(t, o.anyone.With("X-API-Key", made).Get(t, mallory).Want(401).String("message"), "--dev")
	assert.Contains(t, doctor(1), "served with --dev", "a later run marks the store again")
}
