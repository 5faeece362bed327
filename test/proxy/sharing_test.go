package proxy_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// together runs work for 0 to n-1, all at once.
func together(t *testing.T, n int, work func(i int)) {
	t.Helper()
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { work(i) })
	}
	if all.Wait(); t.Failed() {
		t.FailNow()
	}
}

// sendRaw sends "METHOD /path" with the start of a body of that length, on a connection that it does not read.
func sendRaw(t *testing.T, client *harness.Client, request string, length int, body string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(client.URL, "http://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	if strings.HasPrefix(request, "GET") {
		length, body = 0, ""
	}
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
		request, client.Token, length, body)
	require.NoError(t, err)
	return conn
}

// slowReplies has the replies of tenants' databases arrive late.
func slowReplies(upstream *tap.Tap, delay time.Duration) {
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if strings.Contains(r.URL.Path, "_personal$") || strings.Contains(r.URL.Path, "$notes") {
			w = tap.Late(w, delay)
		}
		store.ServeHTTP(w, r)
	})
}

// sharedReads asks for the document "a" in each way that may be shared, and returns the number that the answer shows.
// The document has n and its owner's name, the revision n-a, and both as its attachment. There are n documents in all.
var sharedReads = []func(t *testing.T, c *harness.Client, db, owner string) int{
	func(t *testing.T, c *harness.Client, db, owner string) int {
		got := c.Post(t, db+"/_bulk_get?revs=true&latest=true", `{"docs":[{"id":"a","rev":"1-a"}]}`).Want(200).At("results.0.docs.0.ok")
		assert.Equal(t, owner, got.String("owner"))
		return got.Int("n")
	},
	func(t *testing.T, c *harness.Client, db, owner string) (n int) {
		var name string
		_, err := fmt.Sscan(c.Get(t, db+"/a/f").Want(200).Text(), &name, &n)
		assert.NoError(t, err)
		assert.Equal(t, owner, name)
		return n
	},
	func(t *testing.T, c *harness.Client, db, _ string) int {
		return c.Get(t, db).Want(200).Int("doc_count")
	},
	func(t *testing.T, c *harness.Client, db, _ string) (n int) {
		_, err := fmt.Sscanf(c.Post(t, db+"/_revs_diff", `{"a":["999-a"]}`).Want(200).String("a.possible_ancestors.0"), "%d-a", &n)
		assert.NoError(t, err)
		return n
	},
	func(t *testing.T, c *harness.Client, db, owner string) int {
		got := c.Get(t, db+"/_local/k").Want(200)
		assert.Equal(t, owner, got.String("owner"))
		return got.Int("n")
	},
}

func writeVersion(t *testing.T, c *harness.Client, db, owner string, n int) {
	ids := strings.Split(strings.Repeat("a", n), "")
	attached := doc{"f": doc{"content_type": "a/b", "data": fmt.Append(nil, owner, " ", n), "revpos": n}}
	docs := []doc{{"_id": "a", "_revisions": doc{"start": n, "ids": ids}, "n": n, "owner": owner, "_attachments": attached}}
	if n > 1 {
		docs = append(docs, doc{"_id": fmt.Sprint(owner, n), "_rev": "1-a", "owner": owner})
	}
	assert.Empty(t, c.Post(t, db+"/_bulk_docs", doc{"new_edits": false, "docs": docs}).Want(201).Items(""))
	c.Put(t, db+"/_local/k", doc{"n": n, "owner": owner}).Want(201)
}

// Two tenants ask the very same things at the same URL, on one instance, while each writes through another.
func TestASharedReadIsNeverStaleAndNeverAnotherTenants(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	upstream := tap.Start(t)
	writing, reading := upstream.Store.Start(t, "--dev"), upstream.Store.Start(t, "--dev")
	owners := []string{"ann", "bob"}
	var users [2]*harness.Client
	var acknowledged [2]atomic.Int32
	for i, owner := range owners {
		users[i] = writing.User(t, owner)
		writeVersion(t, users[i], "/notes", owner, 1)
		acknowledged[i].Store(1)
		users[i].At(reading).Get(t, "/notes").Want(200)
	}
	slowReplies(upstream, 40*time.Millisecond)
	upstream.Forget()

	const versions, devices = 12, 6
	var reads, writers atomic.Int32
	together(t, 2+2*devices*len(sharedReads), func(i int) {
		who := i % 2
		if i < 2 {
			defer writers.Add(1)
			for n := 2; n <= versions; n++ {
				// A read that is not shared is one request to the store. Waiting for more to be saved spreads the writes among shared reads.
				harness.Until(t, "more reads are shared", func() bool {
					return t.Failed() || int(reads.Load())-len(upstream.Seen(`(\$|%24)notes`)) > n*devices
				})
				writeVersion(t, users[who], "/notes", owners[who], n)
				acknowledged[who].Store(int32(n))
			}
			return
		}
		for writers.Load() < 2 && !t.Failed() {
			before := int(acknowledged[who].Load())
			assert.GreaterOrEqual(t, sharedReads[i/2%len(sharedReads)](t, users[who].At(reading), "/notes", owners[who]), before)
			reads.Add(1)
		}
	})
}

func TestCheckpointsGoTogetherAndABadOneFailsAlone(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	upstream, ann, db := tapped(t)
	slowReplies(upstream, 200*time.Millisecond)
	attempt := 0
	id := func(i int) string { return fmt.Sprintf("_local/%s", escape(fmt.Sprintf("k%d/%d+é==", attempt, i))) }
	bad := map[int]string{7: `{"_rev":"nonsense"}`, 13: `{"_odd":1}`, 21: `{"a":tru}`}
	const devices = 60
	goTogether := func(rev, wantRev string) bool {
		upstream.Forget()
		together(t, devices, func(i int) {
			if bad[i] != "" {
				ann.Put(t, "/notes/"+id(i), bad[i]).Want(400)
				ann.Get(t, "/notes/"+id(i)).Want(404)
				return
			}
			written := ann.Put(t, "/notes/"+id(i), fmt.Sprintf(`{%s"i":%d}`, rev, i)).Want(201)
			stored := upstream.Direct.Get(t, db+"/"+id(i)).Want(200)
			assert.JSONEq(t, fmt.Sprintf(`{"ok":true,"id":%q,"rev":%q}`, stored.String("_id"), wantRev), written.Text())
			read := ann.Get(t, written.Header.Get("Location")).Want(200)
			assert.JSONEq(t, stored.Text(), read.Text())
			assert.Equal(t, i, read.Int("i"))
			if stored.Header.Get("ETag") != "" {
				assert.NotEmpty(t, read.Header.Get("ETag"))
			}
		})
		return len(upstream.Seen("POST .*/_bulk_docs")) > 0 && len(upstream.Seen("POST .*/_local_docs")) > 0 && len(upstream.Seen("notes/")) < devices
	}
	// The answers must be right at every attempt. Only requests that happen to overlap can go together.
	harness.Until(t, "new checkpoints go together, and so do their updates", func() bool {
		attempt++
		return goTogether("", "0-1") && goTogether(`"_rev":"0-1",`, "0-2")
	})

	// A number that only the store refuses spoils a batch, whose writes then go one by one.
	together(t, 10, func(i int) {
		if harness.CouchDBURL() != "" && i%5 == 4 {
			ann.Put(t, "/notes/"+id(i), `{"n":1e400}`).Want(400)
		} else {
			ann.Put(t, "/notes/"+id(i), `{}`).Want(201)
		}
	})
}

func TestSlowClientsAndQueriesCannotUseUpTheConnections(t *testing.T) {
	harness.WithRaceDetector(t)
	harness.SkipOnCouchDB(t)
	t.Parallel()
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, "--dev")
	var open, peak, queries, downloads atomic.Int32
	users := make([]*harness.Client, 5)
	for i := range users {
		users[i] = server.User(t, fmt.Sprint("user", i))
		users[i].Put(t, "/notes/a", doc{}).Want(201)
	}
	large := strings.Repeat("x", 12<<20) // More than the sockets take in.
	upstream.Intercept(func(w http.ResponseWriter, r *http.Request, store http.Handler) {
		if n := open.Add(1); n > peak.Load() {
			peak.Store(n)
		}
		defer open.Add(-1)
		switch {
		case strings.HasSuffix(r.URL.Path, "/_find"):
			queries.Add(1)
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		case strings.HasSuffix(r.URL.Path, "/large") || r.URL.Query().Has("large"):
			defer downloads.Add(1)
			_, _ = io.WriteString(w, `{"results":[{"seq":"1-a","id":"`+large+`"}],"last_seq":"1-a"}`)
		default:
			store.ServeHTTP(w, r)
		}
	})
	for _, user := range users[1:] {
		for i := range 40 {
			sendRaw(t, user, "POST /notes/_find", 2, "{}")
			sendRaw(t, user, fmt.Sprintf("PUT /notes/%d/upload", i), 1<<20, "the start")
		}
	}
	harness.Until(t, "the slow work has all that it may have", func() bool { return queries.Load() == 16 && open.Load() >= 16+40 })
	sendRaw(t, users[1], "GET /notes/a/large", 0, "")
	sendRaw(t, users[1], "GET /notes/_changes?feed=longpoll&large=1", 0, "")
	// The feed is read twice: the first time shows that it is too large to share.
	harness.Until(t, "the store is rid of downloads that nobody reads", func() bool { return downloads.Load() == 3 })

	// A burst waits, and what has no connection to stream on goes through all the same.
	together(t, 200, func(i int) { users[i%len(users)].Put(t, fmt.Sprint("/notes/burst", i), doc{}).Want(201) })
	users[0].Put(t, "/notes/b/file", large[:2<<20]).Want(201)
	assert.Len(t, users[0].Get(t, "/notes/b/file").Want(200).Body, 2<<20)
	assert.LessOrEqual(t, peak.Load(), int32(128))
}
