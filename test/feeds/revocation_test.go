package feeds

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// withholdRegistryNews answers every long-poll of the registry as if nothing had changed.
func withholdRegistryNews(w http.ResponseWriter, r *http.Request, store http.Handler) {
	if !strings.HasSuffix(r.URL.Path, "registry/_changes") || r.URL.Query().Get("feed") != "longpoll" {
		store.ServeHTTP(w, r)
		return
	}
	time.Sleep(200 * time.Millisecond) // Else the instance would ask again at once, without end.
	_ = json.NewEncoder(w).Encode(harness.Doc{"results": []any{}, "last_seq": r.URL.Query().Get("since")})
}

// holdWrite holds the next write to the registry that names this record, until release is closed.
func holdWrite(store *tap.Tap, record string) (held *atomic.Bool, release chan struct{}) {
	held, release = new(atomic.Bool), make(chan struct{})
	store.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "registry/"+record) && !held.Swap(true) {
			<-release
		}
		withholdRegistryNews(w, r, store)
	})
	return held, release
}

// The second instance looks at the registry while the revocation is on its way to the store, and then hears nothing more.
func TestALookAtTheRegistryJustBeforeARevocationLetsNoLaterWriteThrough(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	store := tap.Start(t)
	store.Intercept(withholdRegistryNews)
	first := store.Store.Start(t, "--dev")
	second := store.Store.Start(t, "--dev", "--max-longpoll=1h")
	owner, admin := first.User(t, "owner"), first.Admin(t, "root")
	for _, name := range []string{"removed", "deleted"} {
		member := first.User(t, name)
		team := newTeam(t, owner, member)
		db, revoker, path, record := "/t/"+team+"/notes", owner, "/__tenants/"+team+"/members/removed", "tenant:"+team
		if name == "deleted" {
			revoker, path, record = admin, "/__users/deleted", "user:user_deleted"
		}
		poll := open(t, member.At(second), db+idle+`&filter=_doc_ids&doc_ids=%5B%22later%22%5D`)

		held, release := holdWrite(store, record)
		var revoking sync.WaitGroup
		revoking.Go(func() { revoker.Delete(t, path).Want(200) })
		func() {
			defer revoking.Wait()
			defer close(release)
			harness.Until(t, "the revocation is about to be stored", held.Load)
			// A feed carries a row only after a look, which may be one of a moment ago.
			harness.Until(t, "the second instance has looked again", func() bool {
				own := open(t, owner.At(second), db+idle)
				store.Forget()
				owner.At(second).Post(t, db, harness.Doc{}).Want(201)
				return len(ending(t, own)) > 0 && len(store.Seen(`registry$|registry/_changes.*feed=normal`)) > 0
			})
		}()
		owner.At(second).Put(t, db+"/later", harness.Doc{}).Want(201)
		assert.Empty(t, ending(t, poll), name)
	}
}

func TestAnUnchangedRegistryIsKnownByItsSequence(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	alice := store.Store.Start(t, "--dev").User(t, "alice")
	if store.Direct.Get(t, "/"+store.Store.Prefix+"_registry").Want(200).Int("cluster.n") > 1 {
		t.Skip("on a cluster the changes are always read")
	}
	harness.Until(t, "a look at the registry reads no changes", func() bool {
		store.Forget()
		alice.Get(t, "/__tenants/").Want(200)
		return len(store.Seen(`registry$`)) == 1 && len(store.Seen(`registry/_changes.*feed=normal`)) == 0
	})
}
