package faults_test

import (
	"bufio"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// refuseLogins ends every session, and answers each login with this.
func refuseLogins(status int, body string) tap.Interceptor {
	return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method != "POST" || r.URL.Path != "/_session" {
			tap.DropSession(r)
			store.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

// cutShort lets each call take effect, and sends half of its reply.
func cutShort(w http.ResponseWriter, r *http.Request, store http.Handler) {
	if feed := r.URL.Query().Get("feed"); feed == "" || feed == "normal" {
		whole := httptest.NewRecorder()
		store.ServeHTTP(whole, r)
		maps.Copy(w.Header(), whole.Header())
		w.Header().Del("Content-Length")
		w.WriteHeader(whole.Code)
		_, _ = w.Write(whole.Body.Bytes()[:whole.Body.Len()/2])
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}

var outages = map[string]tap.Interceptor{
	"down": func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) },
	"hung": func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	},
	"cutting replies short": cutShort,
}

func TestAnAbsentStoreIsNeverARefusal(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	store := tap.Start(t)
	server := store.Store.Start(t, "--dev", "--couchdb-timeout", "3s")
	work := startWorkload(t, server)
	work.stopWriters()
	newcomer := server.User(t, "newcomer")
	var upstream string
	for _, name := range store.Direct.Get(t, "/_all_dbs").Strings("") {
		if strings.HasPrefix(name, store.Store.Prefix) && strings.HasSuffix(name, "notes") {
			upstream = "/" + name
		}
	}

	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			store.Intercept(outage)
			work.progress(0)
			var probes sync.WaitGroup
			probe := func(client *harness.Client, method, path string, body any) {
				probes.Go(func() {
					// A reply that breaks off is fine. One that looks whole must be the 503.
					if reply, err := client.Try(t, method, path, body); err == nil {
						assert.Equal(t, 503, reply.Status, "%s %s: %s", method, path, reply.Text())
						assert.NotEmpty(t, reply.Header.Get("Retry-After"))
					} else {
						assert.Equal(t, "cutting replies short", name, "%s %s: %v", method, path, err)
					}
				})
			}
			probe(work.owner, "GET", work.database+"/_all_docs", nil)
			probe(work.owner, "POST", work.database+"/_bulk_docs", doc{"docs": []doc{{}}})
			probe(work.owner, "GET", "/t/other/notes/a", nil)
			probe(work.owner, "PUT", "/__users/me", doc{"name": name})
			probe(newcomer, "GET", "/__users/me", nil)
			probes.Wait()
			server.Client().Get(t, "/health").Want(200)

			store.Direct.Post(t, upstream, doc{"_id": "while " + name}).Want(201)
			store.Intercept(nil)
			harness.Until(t, "the store is used again", func() bool {
				return work.owner.Get(t, work.database+"/").Status == 200 && work.owner.Put(t, "/__users/me", doc{}).Status == 200
			})
		})
	}
	work.finish()
}

// Recovery is not awaited here: the server pauses its logins, so as not to get the account locked.
func TestOurOwnRefusedLoginIsNeverTheClients(t *testing.T) {
	t.Parallel()
	for status, body := range map[int]string{
		401: `{"error":"unauthorized","reason":"Name or password is incorrect."}`,
		403: `{"error":"forbidden","reason":"Account is temporarily locked due to multiple authentication failures"}`,
	} {
		store := tap.Start(t)
		user := store.Store.Start(t, "--dev").User(t, "owner")
		user.Put(t, "/notes/a", doc{}).Want(201)
		store.Intercept(refuseLogins(status, body))
		store.Forget()
		for range 5 {
			assert.NotEmpty(t, user.Get(t, "/notes/a").Want(503).Header.Get("Retry-After"))
			user.Put(t, "/__users/me", doc{"name": "x"}).Want(503)
		}
		assert.Less(t, len(store.Seen("POST /_session")), 5)
	}
}

func TestAnExpiredSessionIsRenewedUnseen(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	user := store.Store.Start(t, "--dev").User(t, "owner")
	user.Put(t, "/notes/a", doc{}).Want(201)

	var mu sync.Mutex
	expired := map[string]bool{}
	for _, r := range store.Seen("") {
		expired[r.Header.Get("Cookie")] = r.Header.Get("Cookie") != ""
	}
	store.Forget()
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		mu.Lock()
		// A store may hand out the same cookie again, so each one fails just once.
		fails := expired[r.Header.Get("Cookie")]
		delete(expired, r.Header.Get("Cookie"))
		mu.Unlock()
		if fails {
			tap.DropSession(r)
		}
		next.ServeHTTP(w, r)
	})
	user.Put(t, "/notes/b", doc{}).Want(201)
	user.Put(t, "/__users/me", doc{"name": "Renewed"}).Want(200)
	assert.GreaterOrEqual(t, len(store.Seen("POST /_session")), 2)
}

func TestARemovalIsHeardWithoutTheChangeFeed(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	first := store.Store.Start(t, "--dev")
	second := store.Store.Start(t, "--dev")
	s := stage{t, first, ""}
	owner, _ := s.user("owner")
	member, id := s.user("member")
	team := s.team(owner)
	member.Post(t, "/__invitations/accept", s.invite(owner, team)).Want(200)
	feed := bufio.NewReader(member.At(second).Open(t, "GET", "/t/"+team+"/notes/_changes?feed=continuous&heartbeat=50", nil).Body)
	_, err := feed.ReadString('\n')
	require.NoError(t, err)

	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.HasSuffix(r.URL.Path, "registry/_changes") {
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
	second.WaitLog("lost the registry's change feed")
	member.At(second).Get(t, "/t/"+team+"/notes/").Want(200)
	owner.Delete(t, "/__tenants/"+team+"/members/"+id).Want(200)
	member.At(second).Get(t, "/t/"+team+"/notes/").Want(403)
	_, err = io.ReadAll(feed)
	assert.NoError(t, err, "the open feed ends cleanly")
}
