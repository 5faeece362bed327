package feeds

import (
	"encoding/json"
	"net/http"
	"strings"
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
	time.Sleep(200 * time.Millisecond)
	_ = json.NewEncoder(w).Encode(harness.Doc{"results": []any{}, "last_seq": r.URL.Query().Get("since")})
}

func TestALookAtTheRegistryJustBeforeARevocationLetsNoLaterWriteThrough(t *testing.T) {
	t.Parallel()
	store := tap.Start(t)
	store.Intercept(withholdRegistryNews)
	first := store.Store.Start(t, "--dev")
	second := store.Store.Start(t, "--dev", "--max-longpoll=1h")
	owner, admin := first.User(t, "owner"), first.Admin(t, "root")
	for name, revoke := range map[string]func(team string){
		"removed": func(team string) { owner.Delete(t, "/__tenants/"+team+"/members/removed").Want(200) },
		"deleted": func(string) { admin.Delete(t, "/__users/deleted").Want(200) },
	} {
		member := first.User(t, name)
		db := "/t/" + newTeam(t, owner, member) + "/notes"
		poll := open(t, member.At(second), db+idle+`&filter=_doc_ids&doc_ids=%5B%22later%22%5D`)

		owner.At(second).Put(t, db+"/earlier", harness.Doc{}).Want(201) // This has the second instance look.
		revoke(strings.Split(db, "/")[2])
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
