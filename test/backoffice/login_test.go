package backoffice_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestLoginNeedsNoProviderAndItsTokenSyncs(t *testing.T) {
	o := open(t)
	o.server.RestartWithoutDev("--users-api", "--app", "notes")
	o.Client = o.anyone.With("X-API-Key", strings.TrimSpace(o.server.Store.Run(t, "apikey", "create", "--name", "backend").Want(0).Stdout))
	path := o.create(t, "ann")
	reply := o.tryLogin(t, "ann", password).Want(200)
	assert.Equal(t, "Bearer", reply.String("tokenType"))
	assert.Equal(t, "no-store", reply.Header.Get("Cache-Control"))

	synced := harness.Node(t, "sync.mjs", doc{"url": o.URL, "token": reply.String("token")})
	assert.Equal(t, []string{"note"}, synced.Strings("notes"))
	assert.Equal(t, path, "/users/"+synced.String("user._id"))
	assert.NotRegexp(t, secrets, synced.Text())
}

func TestFailedLoginsAllLookTheSame(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	o.create(t, "ann")
	o.identify(t, doc{"email": "passwordless@example.com"}).Want(201)
	wrong := o.tryLogin(t, "ann", "wrong").Want(400)
	assert.Equal(t, "INVALID_CREDENTIALS", wrong.String("code"))
	for _, name := range []string{"nobody", "nobody@example.com", "passwordless@example.com", "ANN"} {
		assert.Equal(t, wrong.Text(), o.tryLogin(t, name, password).Want(400).Text(), name)
	}
	for _, body := range []doc{{}, {"username": "ann"}, {"password": password}, {"username": " ", "password": password}, {"username": 1, "password": password}, {"username": "ann", "password": ""}} {
		assert.Equal(t, "VALIDATION_ERROR", o.anyone.Post(t, "/login", body).Want(400).String("code"), body)
	}
}

func TestLoginNeverChoosesBetweenUsersWithOnePassword(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	first := o.create(t, "sam")
	o.Get(t, foreign("foreignId", "1", "username", "sam")).Want(201)
	o.login(t, "sam") // A namesake without a password is no match.

	second := "/users/" + o.Post(t, "/users", with(account("sam"), "emailAddress", "other@example.com")).Want(201).String("id")
	o.tryLogin(t, "sam", password).Want(400)
	whoIs := func(body doc) string {
		token := o.anyone.Post(t, "/login", with(body, "password", password)).Want(200).String("token")
		return "/users/" + o.anyone.WithToken(token).Get(t, "/__users/me").Want(200).String("_id")
	}
	assert.Equal(t, first, whoIs(doc{"username": " SAM@example.com"}))
	assert.Equal(t, second, whoIs(doc{"emailAddress": "other@example.com"}))
	assert.Equal(t, second, whoIs(doc{"username": "sam", "emailAddress": "other@example.com"}))
	o.anyone.Post(t, "/login", doc{"username": "tom", "emailAddress": "other@example.com", "password": password}).Want(400)

	o.Patch(t, second, doc{"username": "sam@example.com"}).Want(200)
	assert.Equal(t, first, whoIs(doc{"username": "sam"}))
	assert.Equal(t, first, whoIs(doc{"username": "sam@example.com"}), "a username must not shut out an address's owner")
}

func TestThePasswordTellsNamesakesApart(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--login-attempts", "0")
	secret := func(i int) string { return fmt.Sprint("password ", i) }
	var ids []string
	for i := range 9 {
		ids = append(ids, o.Post(t, "/users", doc{"username": "sam", "name": "Sam", "emailAddress": fmt.Sprint(i, "@example.com"), "password": secret(i)}).Want(201).String("id"))
	}
	for _, i := range []int{0, 7} {
		assert.Equal(t, ids[i], o.tryLogin(t, "sam", secret(i)).Want(200).String("userId"))
	}
	o.tryLogin(t, "sam", secret(8)).Want(400) // The ninth has their address.
	assert.Equal(t, ids[8], o.tryLogin(t, "8@example.com", secret(8)).Want(200).String("userId"))

	o.Patch(t, "/users/"+ids[1], doc{"username": "0@example.com"}).Want(200)
	for _, i := range []int{0, 1} {
		assert.Equal(t, ids[i], o.tryLogin(t, "0@example.com", secret(i)).Want(200).String("userId"))
	}

	// A namesake could otherwise try passwords on the others, by setting each as their own.
	o.server.Restart("--dev", "--app", "notes", "--login-attempts", "1")
	o.tryLogin(t, "sam", secret(2)).Want(200)
	o.tryLogin(t, "sam", secret(2)).Want(429)
}

func TestAPasswordChangeEndsEarlierTokens(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	path := o.create(t, "ann")
	session := o.login(t, "ann")
	exchanged := o.anyone.WithToken(session.Post(t, "/__token", nil).Want(200).String("token"))
	o.Patch(t, path, doc{"name": "Renamed"}).Want(200)
	session.Get(t, "/__users/me").Want(200)

	o.Patch(t, path, doc{"password": "caf\u00e9"}).Want(200)
	session.Get(t, "/__users/me").Want(401)
	exchanged.Get(t, "/__users/me").Want(401)
	o.tryLogin(t, "ann", password).Want(400)
	o.anyone.WithToken(o.tryLogin(t, "ann", "cafe\u0301").Want(200).String("token")).Get(t, "/__users/me").Want(200)
}

func TestGuessingIsThrottledAndLoggingInIsNot(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--login-attempts", "1")
	o.create(t, "ann")
	o.create(t, "bob")
	for _, name := range []string{"ann", "nobody"} {
		_, statuses := atOnce(t, 20, func(int) (*harness.Reply, error) {
			return o.anyone.Try(t, "POST", "/login", doc{"username": name, "password": "guess"})
		})
		assert.Equal(t, 20, statuses[400]+statuses[429])
		assert.LessOrEqual(t, statuses[400], 5, "at most the four hashes that run at once, and one that comes due")
		refused := o.tryLogin(t, strings.ToUpper(name), password).Want(429)
		assert.NotEmpty(t, refused.Header.Get("Retry-After"))
	}
	for range 3 {
		o.login(t, "bob")
	}
}
