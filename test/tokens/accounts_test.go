package tokens

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// storedUser returns a user's record as the store has it, revision and all.
func storedUser(t *testing.T, store *tap.Tap, id string) string {
	t.Helper()
	return store.Direct.Get(t, "/"+store.Store.Prefix+"_registry/user:"+id).Want(200).Text()
}

func TestAskingToBeErasedSignsAUserOutUntilTheyTakeItBack(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	server := harness.Start(t, "--dev", "--issuer", provider.URL, "--self-erase", "1h")
	ann, bob, root := server.Client().WithToken(provider.Token("ann", nil)), server.User(t, "bob"), server.Admin(t, "root")
	ann.Put(t, "/notes/a", doc{}).Want(201)
	team := "/__tenants/" + ann.Post(t, "/__tenants", doc{"name": "Band"}).Want(200).String("_id")
	bob.Post(t, "/__users/ann/erase", nil).Want(403)
	root.Post(t, "/__users/ann/erase", nil).Want(403)
	assert.Contains(t, ann.Post(t, "/__users/me/erase", nil).Want(409).String("reason"), "hand over or delete")
	root.Put(t, team+"/members/bob", doc{"role": "member"}).Want(200)
	ann.Post(t, team+"/transfer", doc{"userId": "bob"}).Want(200)

	device, _ := newDevice(t, ann)
	exchanged := ann.WithToken(ann.Post(t, "/__token", nil).Want(200).String("token"))
	feedEnds := openFeed(t, ann, "/notes/_changes")
	at := ann.Post(t, "/__users/me/erase", nil).Want(200).String("eraseAt")
	feedEnds()
	for _, path := range []string{"/notes/a", "/__tenants", "/__users/_changes", deviceKeys} {
		assert.Contains(t, ann.Get(t, path).Want(403).String("reason"), "/keep")
	}
	device.Post(t, "/__users/me/keep", nil).Want(401)
	exchanged.Post(t, "/__users/me/keep", nil).Want(401)
	assert.Equal(t, at, ann.Post(t, "/__users/me/erase", nil).Want(200).String("eraseAt"))
	assert.Equal(t, at, ann.Get(t, "/__users/me").Want(200).String("eraseAt"))
	bob.Post(t, team+"/transfer", doc{"userId": "ann"}).Want(409)

	assert.False(t, ann.Post(t, "/__users/me/keep", nil).Want(200).Has("eraseAt"))
	ann.Get(t, "/notes/a").Want(200)
	device.Get(t, "/notes/a").Want(401)
	assert.Equal(t, []string{"user_erasure_requested by user_ann", "user_erasure_cancelled by user_ann"}, audited(server, "user_"))

	t.Log("a user with a password logs in again to take it back")
	root.Post(t, "/users", doc{"username": "kim", "name": "Kim", "emailAddress": "kim@example.com", "password": "her password"}).Want(201)
	logIn := func() *harness.Client {
		return ann.WithToken(server.Client().Post(t, "/login", doc{"username": "kim", "password": "her password", "remember": true}).Want(200).String("deviceKey.key"))
	}
	logIn().Post(t, "/__users/me/erase", nil).Want(200)
	kim := logIn()
	kim.Put(t, "/notes/a", doc{}).Want(403)
	kim.Post(t, "/__users/me/keep", nil).Want(200)
	kim.Put(t, "/notes/a", doc{}).Want(201)
}

func TestAnErasedSubjectSignsUpAgainAndInheritsNothing(t *testing.T) {
	t.Parallel()
	provider := quickIssuer(t)
	flags := []string{"--dev", "--issuer", provider.URL}
	store := tap.Start(t)
	server := store.Store.Start(t, append(flags, "--self-erase", "2s")...)
	root := server.Admin(t, "root")
	signIn := func(sub string) *harness.Client {
		return root.WithToken(provider.Token(sub, doc{"name": "Quux " + sub, "email": sub + "@example.com", "email_verified": true}))
	}
	linkedID := root.Post(t, "/users", doc{"username": "lee", "name": "Lee", "emailAddress": "lee@example.com", "password": "his password"}).Want(201).String("id")
	ann, lee, keeper, banned := signIn("ann"), signIn("lee"), signIn("keeper"), signIn("banned")
	for _, user := range []*harness.Client{ann, lee, keeper, banned} {
		user.Put(t, "/notes/a", doc{}).Want(201)
	}
	team := root.Post(t, "/__tenants", doc{"name": "Band"}).Want(200).String("_id")
	root.Put(t, "/__tenants/"+team+"/members/ann", doc{"role": "admin"}).Want(200)
	checkpoints := []string{"/notes/_local/" + strings.Repeat("p", 22) + "==", "/notes/_local/" + strings.Repeat("t", 22) + "=="}
	exchanged := ann.WithToken(ann.Post(t, "/__token", doc{"active_tenant_id": team}).Want(200).String("token"))
	ann.Put(t, checkpoints[0], doc{}).Want(201)
	exchanged.Put(t, checkpoints[1], doc{}).Want(201)
	device, _ := newDevice(t, ann)

	keeper.Post(t, "/__users/me/erase", nil).Want(200)
	keeper.Post(t, "/__users/me/keep", nil).Want(200)
	banned.Post(t, "/__users/me/erase", nil).Want(200)
	root.Post(t, "/__users/banned/suspend", nil).Want(200)
	lee.Post(t, "/__users/me/erase", nil).Want(200)
	ann.Post(t, "/__users/me/erase", nil).Want(200)
	server.Kill()
	server.Restart(flags...)
	keeper.Post(t, "/__users/me/erase", nil).Want(403)
	for _, old := range []*harness.Client{ann, lee} {
		harness.Until(t, "the user is erased", func() bool { return old.Get(t, "/__users/me").Status == 401 })
	}
	assert.NotContains(t, storedUser(t, store, "user_ann"), "Quux")
	assert.NotContains(t, root.Get(t, "/__couchdb/_all_dbs").Want(200).Text(), server.Store.Prefix+"$ann_personal")
	keeper.Get(t, "/notes/a").Want(200)
	harness.Until(t, "the suspended user is erased", func() bool { return !strings.Contains(storedUser(t, store, "user_banned"), "Quux") })
	signIn("banned").Get(t, "/__users/me").Want(403)
	assert.NotEqual(t, linkedID, signIn("lee").Get(t, "/__users/me").Want(200).String("_id"))

	again := signIn("ann")
	second := again.Get(t, "/__users/me").Want(200)
	assert.NotEqual(t, "user_ann", second.String("_id"), "rules and documents that name the old id do not name her")
	assert.Equal(t, "ann@example.com", second.String("email"))
	assert.Len(t, second.Strings("tenantIds"), 1)
	again.Get(t, "/notes/a").Want(404)
	again.Get(t, "/t/"+team+"/notes").Want(403)
	again.Put(t, "/notes/b", doc{}).Want(201)
	for _, old := range []*harness.Client{ann, exchanged, device} {
		old.Get(t, "/notes/b").Want(401)
	}
	for _, checkpoint := range checkpoints {
		assert.Contains(t, again.Get(t, checkpoint).Want(403).String("reason"), "mix", "an old device cannot push into the new account")
	}
	newKey, _ := newDevice(t, again)
	newKey.Get(t, "/notes/b").Want(200)
	signIn(second.String("sub")).Get(t, "/notes/b").Want(403)
	assert.Equal(t, second.String("_id"), root.Get(t, "/__users/ann").Want(200).String("_id"))
	root.Delete(t, "/__users/user_ann").Want(404)

	t.Log("and once more, with two instances")
	server.Stop()
	server.Restart(append(flags, "--self-erase", "1s")...)
	other := server.Store.Start(t, append(flags, "--self-erase", "1s")...)
	again.Post(t, "/__users/me/erase", nil).Want(200)
	harness.Until(t, "she is erased again", func() bool { return again.At(other).Get(t, "/__users/me").Status == 401 })
	third := signIn("ann").At(other)
	assert.NotContains(t, []string{"user_ann", second.String("_id")}, third.Get(t, "/__users/me").Want(200).String("_id"))
	third.Get(t, "/notes/b").Want(404)
}

func TestADeviceKeyLapsesWhileItsUserStaysAwayFromTheProvider(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	flags := []string{"--dev", "--issuer", provider.URL, "--clock-skew", "1ms", "--device-key-days"}
	server := harness.Start(t, append(flags, "0.00002")...)
	ann := server.Client().WithToken(provider.Token("ann", nil))
	exchanged := ann.WithToken(ann.Post(t, "/__token", nil).Want(200).String("token"))
	own, _ := newDevice(t, ann.WithToken(strings.TrimSpace(server.Store.Run(t, "token", "--sub", "ann").Want(0).Stdout)))
	indirect, _ := newDevice(t, exchanged)
	direct, _ := newDevice(t, ann)

	openFeed(t, direct, "/notes/_changes")()
	for _, key := range []*harness.Client{direct, indirect} {
		exchanged.Get(t, "/__users/me").Want(200)
		assert.Contains(t, key.Get(t, "/__users/me").Want(401).String("reason"), "--device-key-days")
	}
	own.Get(t, "/__users/me").Want(200)
	ann.Get(t, "/__users/me").Want(200)
	direct.Get(t, "/__users/me").Want(200)

	becomesRefused(t, server, direct.Token)
	server.Stop()
	server.Restart(append(flags, "0")...)
	direct.Get(t, "/__users/me").Want(200)
	assert.Contains(t, server.Store.Run(t, "serve", "--dev", "--device-key-days=-1").Want(2).Stderr, "device-key-days")
}

func TestANameAndAVerifiedAddressFollowTheProviderUnlessChangedHere(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider := quickIssuer(t)
	store := tap.Start(t)
	root, issued := store.Store.Start(t, "--dev", "--issuer", provider.URL).Admin(t, "root"), time.Now().Add(-time.Hour)
	token := func(name, email string) *harness.Client {
		issued = issued.Add(time.Minute)
		return root.WithToken(provider.Token("ann", doc{"name": name, "email": email, "email_verified": true, "iat": issued}))
	}
	want := func(client *harness.Client, name, email string) {
		t.Helper()
		user := client.Get(t, "/__users/me").Want(200)
		assert.Equal(t, []string{name, email}, []string{user.String("name"), user.String("email")})
		before := storedUser(t, store, "user_ann")
		client.Get(t, "/__users/me").Want(200)
		assert.Equal(t, before, storedUser(t, store, "user_ann"), "the same token costs no further write")
	}
	first, second := token("Ann Old", "old@example.com"), token("Ann  New", "new@example.com")
	want(first, "Ann Old", "old@example.com")
	exchanged := first.WithToken(first.Post(t, "/__token", nil).Want(200).String("token"))
	want(second, "Ann New", "new@example.com")
	newDevice(t, second)

	before := storedUser(t, store, "user_ann")
	for _, client := range []*harness.Client{
		first, exchanged, token("Ann New", "NEW@example.com"), token("", "not an address"),
		root.WithToken(provider.Token("ann", doc{"preferred_username": "ann7", "email": "unverified@example.com"})),
	} {
		want(client, "Ann New", "new@example.com")
	}
	assert.Equal(t, before, storedUser(t, store, "user_ann"))

	root.WithToken(provider.Token("bob", doc{"email": "bob@example.com", "email_verified": true})).Get(t, "/__users/me").Want(200)
	want(token("Ann Third", "bob@example.com"), "Ann Third", "new@example.com")
	second.Put(t, "/__users/me", doc{"name": "Annie"}).Want(200)
	want(token("Ann Fourth", "fourth@example.com"), "Annie", "fourth@example.com")
	second.Put(t, "/__users/me", doc{"name": "Ann Third"}).Want(200)
	root.Put(t, "/__users/ann", doc{"email": "office@example.com"}).Want(200)
	fifth := token("Ann Fifth", "fifth@example.com")
	want(fifth, "Ann Third", "office@example.com")

	t.Log("setting the provider's value makes a field follow again")
	fifth.Put(t, "/__users/me", doc{"name": "Ann Fifth"}).Want(200)
	want(fifth, "Ann Fifth", "office@example.com")
	want(token("Ann Sixth", "sixth@example.com"), "Ann Sixth", "office@example.com")
}
