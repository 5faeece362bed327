// Package data tests import, export, backup, move and erasing from outside.
package data

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/internal/store/embedded"
	"couchgate/test/harness"
)

type doc = harness.Doc

// couch is the CouchDB under test, or else a second embedded store in its place, behind a tap.
type couch struct {
	// Client is its admin, and does not pass the tap.
	*harness.Client
	// tapped is the URL for couchgate, with credentials.
	tapped   *url.URL
	password string

	mu       sync.Mutex
	requests []string
	hook     func(http.ResponseWriter, *http.Request) (answered bool)
}

func newCouch(t *testing.T) *couch {
	t.Helper()
	return tapCouch(t, harness.CouchDBURL())
}

// tapCouch starts an embedded store if the address is empty.
func tapCouch(t *testing.T, address string) *couch {
	t.Helper()
	direct, err := url.Parse(address)
	require.NoError(t, err)
	if address == "" {
		store, err := embedded.Open(t.TempDir(), embedded.Options{})
		require.NoError(t, err)
		listener := httptest.NewServer(store)
		t.Cleanup(func() { _ = store.Close(); listener.Close() })
		direct = &url.URL{Scheme: "http", Host: listener.Listener.Addr().String(), User: url.UserPassword(embedded.AdminName, embedded.AdminPassword)}
	}
	c := &couch{Client: (&harness.Store{CouchDBURL: direct.String()}).CouchDB(t)}
	c.password, _ = direct.User.Password()
	forward := &httputil.ReverseProxy{
		Rewrite:       func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: direct.Scheme, Host: direct.Host}) },
		Transport:     &http.Transport{MaxIdleConnsPerHost: 32, DisableCompression: true},
		FlushInterval: -1,
		ErrorHandler:  func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(502) },
	}
	tap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex() // Else an early reply would cut the request short.
		defer r.Body.Close()
		c.mu.Lock()
		c.requests = append(c.requests, r.Method+" "+r.URL.Path)
		hook := c.hook
		c.mu.Unlock()
		if hook == nil || !hook(w, r) {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(func() { tap.CloseClientConnections(); tap.Close() })
	c.tapped = &url.URL{Scheme: "http", Host: tap.Listener.Addr().String(), User: direct.User}
	return c
}

// intercept lets hook see each request first. With nil, all pass.
func (c *couch) intercept(hook func(http.ResponseWriter, *http.Request) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hook = hook
}

// seen returns the requests that have passed the tap since the last call.
func (c *couch) seen() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	requests := c.requests
	c.requests = nil
	return requests
}

// killAt runs a command until the nth request whose path has this part, and kills it there.
func (c *couch) killAt(t *testing.T, part string, n int, start func() *harness.Process) {
	t.Helper()
	var count atomic.Int64
	release := make(chan struct{})
	defer close(release)
	c.intercept(func(_ http.ResponseWriter, r *http.Request) bool {
		if !strings.Contains(r.URL.Path, part) || count.Add(1) < int64(n) {
			return false
		}
		<-release
		return true
	})
	defer c.intercept(nil)
	process := start()
	for last := int64(0); last < int64(n); last = count.Load() {
		harness.Until(t, "the command comes further", func() bool { return count.Load() > last || !process.Running() })
		require.True(t, process.Running(), "it ended before it could be killed:\n%s%s", process.Stdout(), process.Stderr())
	}
	process.Kill()
}

// database is one that a test fills for couchgate to read.
type database struct {
	couch *couch
	// path begins with a slash, and url has credentials.
	name, path, url string
}

func (c *couch) newDatabase(t *testing.T) *database {
	t.Helper()
	name := "source-" + strings.ToLower(rand.Text()[:10])
	c.Put(t, "/"+name, nil).Want(201, 202)
	t.Cleanup(func() { c.Delete(t, "/"+name).Want(200, 202) })
	return &database{c, name, "/" + name, c.tapped.String() + "/" + name}
}

// add stores new documents.
func (d *database) add(t *testing.T, docs ...doc) {
	t.Helper()
	require.NotContains(t, d.couch.Post(t, d.path+"/_bulk_docs", doc{"docs": docs}).Want(201, 202).Text(), `"error"`)
}

// graft stores revisions as a replicator does.
func (d *database) graft(t *testing.T, revisions ...doc) {
	t.Helper()
	require.JSONEq(t, `[]`, d.couch.Post(t, d.path+"/_bulk_docs", doc{"docs": revisions, "new_edits": false}).Want(201, 202).Text())
}

// edit changes some fields of a document.
func (d *database) edit(t *testing.T, id string, fields doc) {
	t.Helper()
	stored := d.couch.Get(t, d.path+"/"+id).Want(200).Doc("")
	maps.Copy(stored, fields)
	d.couch.Put(t, d.path+"/"+id, stored).Want(201, 202)
}

// revision has a history with one letter for each generation, the oldest first.
func revision(id, history string, fields doc) doc {
	var ids []string
	for n := len(history); n > 0; n-- {
		ids = append(ids, fmt.Sprintf("%.16x", sha256.Sum256([]byte(id+history[:n]))))
	}
	fields["_id"], fields["_rev"], fields["_revisions"] = id, strconv.Itoa(len(ids))+"-"+ids[0], doc{"start": len(ids), "ids": ids}
	return fields
}

func attachment(contentType, content string) doc {
	return doc{"content_type": contentType, "data": base64.StdEncoding.EncodeToString([]byte(content))}
}

// leaves maps "ID REV" to a digest of each leaf's fields, history and attachments.
func leaves(t *testing.T, client *harness.Client, path string) map[string]string {
	t.Helper()
	var feed struct {
		Results []struct {
			ID      string
			Changes []struct{ Rev string }
		}
	}
	client.Get(t, path+"/_changes?style=all_docs&seq_interval=1000").Want(200).Decode(&feed)
	var wanted []doc
	for _, row := range feed.Results {
		for _, change := range row.Changes {
			wanted = append(wanted, doc{"id": row.ID, "rev": change.Rev})
		}
	}
	found := map[string]string{}
	for some := range slices.Chunk(wanted, 500) {
		var reply struct {
			Results []struct{ Docs []struct{ OK doc } }
		}
		client.With("Accept", "application/json").Post(t, path+"/_bulk_get?revs=true&attachments=true", doc{"docs": some}).Want(200).Decode(&reply)
		for _, result := range reply.Results {
			leaf := result.Docs[0].OK
			require.NotNil(t, leaf)
			attachments, _ := leaf["_attachments"].(doc)
			for _, a := range attachments {
				// That of text depends on who compressed it. The content is compared.
				delete(a.(doc), "digest")
			}
			encoded, err := json.Marshal(leaf)
			require.NoError(t, err)
			found[fmt.Sprint(leaf["_id"], " ", leaf["_rev"])] = fmt.Sprintf("%x", sha256.Sum256(encoded))
		}
	}
	require.Len(t, found, len(wanted))
	return found
}

// only returns the leaves of these documents, each of which must have some.
func only(t *testing.T, all map[string]string, ids ...string) map[string]string {
	t.Helper()
	some := map[string]string{}
	for _, id := range ids {
		had := len(some)
		for key, digest := range all {
			if key[:strings.LastIndex(key, " ")] == id {
				some[key] = digest
			}
		}
		require.Greater(t, len(some), had, "no leaf of %q", id)
	}
	return some
}

// findings maps the ids of one outcome in a command's report to their reasons.
func findings(t *testing.T, report, outcome string) map[string]string {
	t.Helper()
	reasons := map[string]string{}
	for line := range strings.Lines(report) {
		if fields := strings.Split(strings.TrimSpace(line), "\t"); fields[0] == outcome {
			id, err := strconv.Unquote(fields[1])
			require.NoError(t, err)
			require.NotContains(t, reasons, id, "reported twice")
			reasons[id] = fields[2]
		}
	}
	return reasons
}

// requireFindings checks that exactly these ids have the outcome, for reasons that hold these words.
func requireFindings(t *testing.T, report, outcome string, want map[string]string) {
	t.Helper()
	got := findings(t, report, outcome)
	require.ElementsMatch(t, slices.Collect(maps.Keys(want)), slices.Collect(maps.Keys(got)), report)
	for id, words := range want {
		require.Contains(t, got[id], words, id)
	}
}
