package feeds

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// idle is a long-poll that nothing but a write, or the server, ends.
const idle = "/_changes?feed=longpoll&since=now&heartbeat=true"

// databases are a tenant's own and the virtual ones, whose feeds must behave alike.
var databases = []string{"/notes", "/__tenants", "/__users"}

// open returns a feed that is waiting.
func open(t *testing.T, user *harness.Client, path string) *http.Response {
	t.Helper()
	feed := user.Open(t, "GET", path, nil)
	require.Equal(t, 200, feed.StatusCode, path)
	return feed
}

type changes struct {
	Results []change
	LastSeq json.RawMessage `json:"last_seq"`
}

type change struct {
	ID      string
	Seq     json.RawMessage
	LastSeq json.RawMessage `json:"last_seq"`
}

// since is a sequence as a query parameter.
func since(seq json.RawMessage) string { return url.QueryEscape(strings.Trim(string(seq), `"`)) }

// ending reads a long-poll, which must end as valid JSON, and returns its ids.
func ending(t *testing.T, feed *http.Response) (ids []string) {
	t.Helper()
	body, err := io.ReadAll(feed.Body)
	require.NoError(t, err)
	var list changes
	require.NoError(t, json.Unmarshal(body, &list), "%s", body)
	require.NotEmpty(t, list.LastSeq, "%s", body)
	for _, row := range list.Results {
		ids = append(ids, row.ID)
	}
	return ids
}

func awaitHeartbeats(t *testing.T, feed *http.Response, n int) {
	t.Helper()
	beats := make([]byte, n)
	_, err := io.ReadFull(feed.Body, beats)
	require.NoError(t, err)
	require.Equal(t, strings.Repeat("\n", n), string(beats))
}

// newTeam returns the id of a team with these people in it.
func newTeam(t *testing.T, owner *harness.Client, members ...*harness.Client) string {
	t.Helper()
	team := owner.Post(t, "/__tenants", harness.Doc{"name": "Band"}).Want(200, 201).String("_id")
	for _, member := range members {
		token := owner.Post(t, "/__tenants/"+team+"/invitations", harness.Doc{"role": "member"}).Want(201).String("token")
		member.Post(t, "/__invitations/accept", harness.Doc{"token": token}).Want(200)
	}
	return team
}

func TestHeartbeatsAreFlushedEvenToAClientThatAcceptsGzip(t *testing.T) {
	t.Parallel()
	alice := harness.Start(t, "--dev").User(t, "alice").With("Accept-Encoding", "gzip")
	for _, db := range databases {
		feed := open(t, alice, db+"/_changes?feed=continuous&since=now&heartbeat=20&timeout=1")
		assert.Empty(t, feed.Header.Get("Content-Encoding"))
		assert.Equal(t, "no", feed.Header.Get("X-Accel-Buffering"))
		awaitHeartbeats(t, feed, 4)
	}
}

func TestNoSharedCacheMayKeepAFeed(t *testing.T) {
	t.Parallel()
	alice := harness.Start(t, "--dev").User(t, "alice")
	for _, db := range databases {
		for _, kind := range []string{"normal", "longpoll", "continuous", "eventsource"} {
			reply := alice.Get(t, db+"/_changes?timeout=1&feed="+kind).Want(200)
			assert.Regexp(t, "private|no-store", reply.Header.Get("Cache-Control"), "%s, %s", db, kind)
		}
	}
}

func TestIdleFeedsEndAsValidJSON(t *testing.T) {
	t.Parallel()
	// The cap is out of the way, or it would end every feed.
	server := harness.Start(t, "--dev", "--clock-skew=0s", "--max-longpoll=1h")
	alice := server.User(t, "alice")
	endsAll := func(t *testing.T, user *harness.Client, query string, cause func()) {
		var feeds []*http.Response
		for _, db := range databases {
			feeds = append(feeds, open(t, user, db+query))
		}
		cause()
		for _, feed := range feeds {
			assert.Empty(t, ending(t, feed))
		}
	}
	t.Run("at their timeout", func(t *testing.T) {
		endsAll(t, alice, "/_changes?feed=longpoll&since=now&timeout=30", func() {})
	})
	t.Run("when the token expires", func(t *testing.T) {
		feeds := map[*harness.Client]*http.Response{}
		for _, db := range databases {
			// On a busy machine a token can expire before it is used.
			harness.Until(t, "a brief token opens a feed", func() bool {
				brief := alice.WithToken(server.DevToken(t, harness.Doc{"sub": "alice", "ttl": 2}))
				if feed := brief.Open(t, "GET", db+idle, nil); feed.StatusCode == 200 {
					feeds[brief] = feed
				}
				return feeds[brief] != nil
			})
		}
		for brief, feed := range feeds {
			assert.Empty(t, ending(t, feed))
			brief.Get(t, "/notes"+idle).Want(401)
		}
	})
	t.Run("at shutdown", func(t *testing.T) { endsAll(t, alice, idle, server.Stop) })

	server.Restart("--dev", "--max-longpoll=300ms")
	t.Run("at the cap, in spite of heartbeats", func(t *testing.T) {
		endsAll(t, alice, "/_changes?feed=longpoll&since=now&heartbeat=20", func() {})
	})
}

func TestARemovedMembersFeedsEndAndCarryNoLaterWrite(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	first := harness.Start(t, "--dev", "--max-longpoll=1h")
	second := first.Store.Start(t, "--dev", "--max-longpoll=1h")
	owner, member := first.User(t, "owner"), first.User(t, "member")
	for name, at := range map[string]*harness.Server{"on the same instance": first, "on a second instance": second} {
		for _, write := range []bool{false, true} {
			team := newTeam(t, owner, member)
			db, device := "/t/"+team+"/notes", member.At(at)
			harness.Until(t, "the member is in "+name, func() bool { return device.Get(t, db).Status == 200 })
			poll, stream := open(t, device, db+idle), open(t, device, db+"/_changes?feed=continuous&heartbeat=true")
			witness := open(t, owner.At(at), db+idle)

			owner.Delete(t, "/__tenants/"+team+"/members/member").Want(200, 204)
			if write {
				// Through the member's own instance, so that the write is there before news of the removal.
				owner.At(at).Put(t, db+"/later", harness.Doc{}).Want(201)
				assert.Equal(t, []string{"later"}, ending(t, witness), name)
			}
			assert.Empty(t, ending(t, poll), name)
			rest, err := io.ReadAll(stream.Body)
			require.NoError(t, err, name)
			assert.Regexp(t, `^\s*\{"last_seq":.*\}\s*$`, string(rest), name)
			device.Get(t, db+idle).Want(403)
		}
	}
}

func TestTenFeedsAndAWriteShareOneHTTP2Connection(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	alice := harness.Start(t, "--dev").User(t, "alice")
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	connections := map[string]bool{}
	trace := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { connections[got.Conn.LocalAddr().String()] = true }}
	send := func(method, path string, body any) *http.Response {
		r, err := alice.Request(method, path, body)
		require.NoError(t, err)
		reply, err := transport.RoundTrip(r.WithContext(httptrace.WithClientTrace(t.Context(), trace)))
		require.NoError(t, err)
		return reply
	}
	var feeds []*http.Response
	for range 10 {
		feeds = append(feeds, send("GET", "/notes"+idle, nil))
	}
	require.Equal(t, 201, send("PUT", "/notes/a", harness.Doc{}).StatusCode)
	for _, feed := range feeds {
		assert.Equal(t, []string{"a"}, ending(t, feed))
	}
	assert.Len(t, connections, 1)
}

var metricsAddress = regexp.MustCompile(`http://[0-9.:]+/metrics`)

func gauge(t *testing.T, server *harness.Server, name string) int {
	t.Helper()
	text := harness.NewClient(metricsAddress.FindString(server.Stdout()+server.Stderr())).Get(t, "").Want(200).Text()
	found := regexp.MustCompile(`(?m)^` + name + ` (\d+)$`).FindStringSubmatch(text)
	require.NotNil(t, found, name)
	value, err := strconv.Atoi(found[1])
	require.NoError(t, err)
	return value
}

func TestIdleDevicesHoldNothingInTheStoreAndLeaveNothingBehind(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	store := newRelay(t)
	server := store.Start(t, "--dev", "--metrics-listen=127.0.0.1:0", "--max-feeds-per-user=500", "--max-longpoll=1h")
	alice := server.User(t, "alice")
	alice.Get(t, "/notes").Want(200)
	before := gauge(t, server, "go_goroutines")

	var feeds []*http.Response
	for i := range 500 {
		feeds = append(feeds, open(t, alice, databases[i%len(databases)]+idle))
	}
	assert.Equal(t, 500, gauge(t, server, "couchgate_open_feeds"))
	harness.Until(t, "no feed is open in the store", func() bool { return store.changes.Load() == 0 })

	for _, feed := range feeds {
		require.NoError(t, feed.Body.Close())
	}
	const pooledConnections = 20
	harness.Until(t, "the feeds and their goroutines are gone", func() bool {
		return gauge(t, server, "couchgate_open_feeds") == 0 && gauge(t, server, "go_goroutines") <= before+pooledConnections
	})
}

func TestPouchDBRetriesWhenAUserHasTooManyFeeds(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--max-feeds-per-user=2")
	alice := server.User(t, "alice")
	open(t, alice, "/__tenants"+idle)
	hog := open(t, alice, "/other"+idle)
	assert.Contains(t, alice.Get(t, "/notes"+idle).Want(429).String("reason"), "--max-feeds-per-user")
	alice.Get(t, "/notes/_changes").Want(200)
	open(t, server.User(t, "bob"), "/notes"+idle)

	device := harness.StartNode(t, "refused.mjs", harness.Doc{"url": server.URL + "/notes", "token": alice.Token})
	assert.Equal(t, 429, device.Receive().Int(""))
	require.NoError(t, hog.Body.Close())
	alice.Put(t, "/notes/a", harness.Doc{}).Want(201)
	assert.Equal(t, "a", device.Result().String("_id"))
}
