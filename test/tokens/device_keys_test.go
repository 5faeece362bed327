package tokens

import (
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const deviceKeys = "/__users/me/device-keys"

// newDevice makes a device key, and returns a client that sends it as a bearer token, with the key's id.
func newDevice(t *testing.T, user *harness.Client) (*harness.Client, string) {
	t.Helper()
	made := user.Post(t, deviceKeys, doc{"name": "Phone"}).Want(201)
	return user.WithToken(made.String("key")), made.String("id")
}

func withBasic(client *harness.Client, name, password string) *harness.Client {
	return client.With("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(name+":"+password)))
}

// openFeed opens a feed that never ends by itself. The function that it returns waits for its end, and gives what it carried.
func openFeed(t *testing.T, client *harness.Client, path string) func() string {
	t.Helper()
	feed := client.Open(t, "GET", path+"?feed=continuous&heartbeat=200&since=now", nil)
	require.Equal(t, http.StatusOK, feed.StatusCode, path)
	carried := make(chan string, 1)
	go func() {
		text, _ := io.ReadAll(feed.Body) // A feed may also end by being cut off.
		carried <- string(text)
	}()
	return func() string {
		t.Helper()
		harness.Until(t, "the feed of "+path+" ends", func() bool { return len(carried) > 0 })
		return <-carried
	}
}

// becomesRefused waits until an instance has heard of a change that was made through another.
func becomesRefused(t *testing.T, server *harness.Server, token string) {
	t.Helper()
	harness.Until(t, "the token is refused", func() bool { return me(t, server, token).Status == http.StatusUnauthorized })
}

// signedURL returns the path of a URL that opens an attachment of Ann's.
func signedURL(t *testing.T, ann *harness.Client) string {
	t.Helper()
	ann.With("Content-Type", "text/plain").Put(t, "/notes/photo/a.txt", "picture").Want(201, 409)
	url := ann.Post(t, "/t/ann_personal/notes/_sign", doc{"id": "photo", "attachment": "a.txt"}).Want(200).String("url")
	return strings.TrimPrefix(url, ann.URL)
}

func audited(server *harness.Server, prefix string) (actions []string) {
	for _, line := range server.Logged("audit") {
		if action := line.String("action"); strings.HasPrefix(action, prefix) {
			actions = append(actions, action+" by "+line.String("actor"))
		}
	}
	return actions
}

func TestADeviceKey(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "notes", "--shared-db", "board", "--admin-sub", "root", "--max-device-keys", "3", "--login-attempts", "0")
	second := server.Store.Start(t, "--dev", "--app", "notes", "--shared-db", "board")
	anyone, root := server.Client(), server.User(t, "root")

	t.Run("syncs a client that sends only Basic authentication", func(t *testing.T) {
		bea := server.User(t, "bea|é/+")
		me(t, second, bea.Token).Want(200) // The second instance now caches a record without the key.
		device, _ := newDevice(t, bea)
		bea.Put(t, "/notes/down", doc{}).Want(201)
		assert.Equal(t, []string{"down", "up"}, harness.Node(t, "basic.mjs", doc{"url": second.URL, "key": device.Token}).Strings(""))
		assert.Equal(t, "attached", device.Get(t, "/notes/up/a.txt").Want(200).Text())
		assert.NotContains(t, server.Log()+second.Log(), device.Token[4:])
	})

	t.Run("is refused without a password box when it is wrong", func(t *testing.T) {
		user := server.User(t, "cy")
		device, _ := newDevice(t, user)
		key := device.Token
		for _, wrong := range []string{"", "secret", "cgd_", "cgd_!", key[:len(key)-1], key + "A", key[:20] + strings.Repeat("A", len(key)-20), user.Token} {
			for _, path := range []string{"/notes/", "/__users/me", "/__couchdb/", "/api/v1/users"} {
				challenge := withBasic(anyone, "cy", wrong).Get(t, path).Want(401).Header.Values("WWW-Authenticate")
				assert.Regexp(t, `^Bearer( error="invalid_token")?$`, strings.Join(challenge, ","), "%q on %s", wrong, path)
			}
		}
		anyone.With("Authorization", "Basic not-base64").Get(t, "/notes/").Want(401)
		anyone.Get(t, "/notes/?access_token="+key).Want(401)
		withBasic(anyone, "", key).Get(t, "/notes/").Want(200)
	})

	t.Run("has no administrator's rights, and gets no other credentials", func(t *testing.T) {
		root.Get(t, "/__users/me").Want(200)
		root.Post(t, "/users/root/roles/ADMIN", nil).Want(204)
		device, _ := newDevice(t, root)
		for _, path := range []string{"/__couchdb/", "/__users/cy", "/__users/cy/device-keys", "/api/v1/users", "/api/v1/admin/users"} {
			root.Get(t, path).Want(200)
			device.Get(t, path).Want(403)
		}
		assert.Equal(t, []string{"owner"}, device.Get(t, "/_session").Want(200).Strings("userCtx.roles"))
		device.Post(t, deviceKeys, doc{"name": "Another"}).Want(403)
		device.Post(t, "/__token", nil).Want(403)
		root.Post(t, "/__users/cy/device-keys", doc{"name": "Somebody else's"}).Want(403)
	})

	t.Run("takes its feeds and signed URLs with it when it is revoked", func(t *testing.T) {
		ann := server.User(t, "ann")
		device, id := newDevice(t, ann)
		other, otherID := newDevice(t, ann)
		url := signedURL(t, device)
		anyone.Get(t, url).Want(200)
		var feeds []func() string
		for _, path := range []string{"/notes/_changes", "/board/_changes", "/__tenants/_changes"} {
			feeds = append(feeds, openFeed(t, device, path), openFeed(t, device.At(second), path))
		}

		server.User(t, "cy").Delete(t, "/__users/ann/device-keys/"+id).Want(403)
		root.Delete(t, "/__users/ann/device-keys/"+id).Want(200)
		other.Put(t, "/notes/afterwards", doc{}).Want(201)
		for _, ended := range feeds {
			assert.NotContains(t, ended(), "afterwards")
		}
		device.Get(t, "/notes/").Want(401)
		becomesRefused(t, second, device.Token)
		anyone.Get(t, url).Want(401, 403)
		ann.Delete(t, deviceKeys+"/"+id).Want(404)

		other.Delete(t, deviceKeys+"/"+otherID).Want(200)
		assert.Empty(t, ann.Get(t, deviceKeys).Want(200).Items(""))
		assert.Subset(t, audited(server, "device_key"),
			[]string{"device_key_created by user_ann", "device_key_revoked by user_root", "device_key_revoked by user_ann"})
	})

	t.Run("stops while its user is suspended, and for good when they are deleted", func(t *testing.T) {
		dee := server.User(t, "dee")
		device, _ := newDevice(t, dee)
		ended := openFeed(t, device.At(second), "/notes/_changes")
		root.Post(t, "/__users/dee/suspend", nil).Want(200)
		ended()
		device.Get(t, "/notes/").Want(403)
		root.Post(t, "/__users/dee/resume", nil).Want(200)

		ended = openFeed(t, device, "/notes/_changes")
		root.Delete(t, "/__users/dee").Want(200)
		ended()
		device.Get(t, "/notes/").Want(401)
		root.Post(t, "/__users/dee/restore", nil).Want(200)
		device.Get(t, "/notes/").Want(401)

		device, _ = newDevice(t, dee)
		root.Delete(t, "/__users/dee").Want(200)
		root.Post(t, "/__users/dee/purge", nil).Want(200)
		device.Get(t, "/notes/").Want(401)
	})

	t.Run("needs a name, and counts toward a limit", func(t *testing.T) {
		eve := server.User(t, "eve")
		for _, body := range []any{nil, doc{"name": " "}, doc{"name": 1}, doc{"name": strings.Repeat("x", 256)}, doc{"name": "x", "admin": true}} {
			eve.Post(t, deviceKeys, body).Want(400)
		}
		for range 3 {
			newDevice(t, eve)
		}
		assert.Contains(t, eve.Post(t, deviceKeys, doc{"name": "x"}).Want(403).String("reason"), "--max-device-keys")
	})
}

func TestADeviceKeysLastUseIsKeptAndItsServerCanRefuseIt(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "notes")
	ann := server.User(t, "ann")
	used, _ := newDevice(t, ann)
	newDevice(t, ann)
	used.Get(t, "/notes/").Want(200)
	listed := ann.Get(t, deviceKeys).Want(200)
	assert.GreaterOrEqual(t, listed.String("0.lastUsedAt"), listed.String("0.createdAt"))
	assert.Equal(t, "null", listed.At("1.lastUsedAt").Text())
	assert.NotRegexp(t, `cgd_|(?i:hash)`, listed.Text()+ann.Get(t, "/__users/me").Text())
	assert.Contains(t, server.Store.Run(t, "doctor", "--dev", "--token", used.Token).Stdout, "would be accepted, as user_ann")

	server.Restart("--dev", "--max-device-keys", "0")
	assert.JSONEq(t, listed.Text(), ann.Get(t, deviceKeys).Want(200).Text())
	assert.Contains(t, used.Get(t, "/notes/").Want(401).String("reason"), "--max-device-keys")
	ann.Post(t, deviceKeys, doc{"name": "x"}).Want(403)

	server.RestartWithoutDev("--users-api", "--app", "notes")
	assert.Contains(t, used.Get(t, "/notes/").Want(401).String("reason"), "--dev")
}
