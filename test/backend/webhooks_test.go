package backend_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/events"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

const secret = "whsec_dGhpcyBzZWNyZXQgZ3VhcmRzIG9ubHkgdGVzdHM="

// receiver keeps the events that it has answered with a 2xx.
type receiver struct {
	URL        string
	retryAfter atomic.Pointer[string]

	mu       sync.Mutex
	accepted []events.Event
}

func newReceiver(t *testing.T, status func(events.Event) int) *receiver {
	r := new(receiver)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var event events.Event
		if json.NewDecoder(request.Body).Decode(&event) != nil {
			return // The sender was killed.
		}
		answer := status(event)
		if answer < 300 {
			r.mu.Lock()
			r.accepted = append(r.accepted, event)
			r.mu.Unlock()
		}
		w.Header().Set("Location", "/elsewhere")
		if wait := r.retryAfter.Load(); wait != nil {
			w.Header().Set("Retry-After", *wait)
		}
		w.WriteHeader(answer)
	}))
	t.Cleanup(server.Close)
	r.URL = server.URL
	return r
}

func (r *receiver) events() []events.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.accepted)
}

func (r *receiver) await(t *testing.T, want string) {
	t.Helper()
	harness.Until(t, "the receiver has "+want, func() bool { return slices.Contains(summaries(r.events()), want) })
}

// settingsFile lists webhooks, each given as its URL and then any further keys.
func settingsFile(t *testing.T, hooks ...string) string {
	text := "webhooks:\n"
	for _, hook := range hooks {
		text += "  - secret: " + secret + "\n    url: " + strings.ReplaceAll(hook, "; ", "\n    ") + "\n"
	}
	return writeFile(t, t.TempDir(), "couchgate.yaml", text)
}

func TestTheExampleReceiverVerifiesWhatIsSent(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	script := exec.Command("node", filepath.Join(harness.Root(t), "examples", "back-end", "receiver.mjs"))
	script.Env = append(os.Environ(), "PORT=0", "WEBHOOK_SECRET="+secret)
	example, listening := harness.Spawn(t, script), regexp.MustCompile(`"port":(\d+)`)
	harness.Until(t, "the receiver listens", func() bool { return listening.MatchString(example.Stderr()) })
	address := "http://127.0.0.1:" + listening.FindStringSubmatch(example.Stderr())[1]

	server := harness.Start(t, "--dev")
	ann := server.User(t, "ann")
	ann.Put(t, "/jobs/earlier", doc{"status": "closed"}).Want(201)
	file := settingsFile(t, address+"; types: [document.changed]; app: jobs; when: doc.status == 'closed'; include-docs: true")
	server.Restart("--dev", "--config", file)
	ann.Put(t, "/notes/other-app", doc{"status": "closed"}).Want(201)
	ann.Put(t, "/jobs/open", doc{"status": "open"}).Want(201)
	ann.Put(t, "/jobs/no-status", doc{}).Want(201)
	ann.Put(t, "/jobs/done", doc{"status": "closed", "text": "<größer>"}).Want(201)
	harness.Until(t, "the event is printed", func() bool { return strings.Contains(example.Stdout(), "\n") })
	assert.Regexp(t, `^\{"id":"evt_\w+","type":"document.changed","tenant":"tenant_ann_personal","timestamp":"[\d-]+T[\d:.]+Z","database":"jobs","doc_id":"done",`+
		`"rev":"1-\w+","deleted":false,"doc":\{.*"text":"<größer>".*\}\}\n$`, example.Stdout())

	assert.Contains(t, server.Store.Run(t, "webhooks", "test", "--config", file).Want(0).Stdout, "delivered")
	forged := writeFile(t, t.TempDir(), "forged.yaml", "webhooks: [{url: '"+address+"', secret: whsec_"+strings.Repeat("A", 32)+"}]")
	assert.Contains(t, server.Store.Run(t, "webhooks", "test", "--config", forged).Want(1).Stderr, "answered 401")
	other := "whsec_" + strings.Repeat("A", 32)
	for _, secrets := range []string{other + ", " + secret, secret + ", " + other} {
		rotating := writeFile(t, t.TempDir(), "rotating.yaml", "webhooks: [{url: '"+address+"', secret: ["+secrets+"]}]")
		server.Store.Run(t, "webhooks", "test", "--config", rotating).Want(0)
	}
}

func TestEventsSayWhoChangedWhat(t *testing.T) {
	t.Parallel()
	closings, rules := newReceiver(t, func(events.Event) int { return 200 }), t.TempDir()
	writeFile(t, rules, "jobs.yaml", "stamp: {update: {updatedAt: now}}\n")
	file := settingsFile(t, closings.URL+`; types: document.changed; when: "'status' in changed && doc.status == 'closed'"`)
	server := harness.Start(t, "--dev", "--config", file, "--rules", rules)
	ann := server.User(t, "ann")
	feed := readFromNow(t, newKey(t, server, "EVENT_READ"), "&types=document.changed")
	last := func(summary string) string {
		all := feed.until(t, summary)
		return fmt.Sprint(all[len(all)-1].By, " ", all[len(all)-1].Changed)
	}
	rev := ann.Put(t, "/jobs/a", doc{"status": "open", "title": "Roof"}).Want(201).String("rev")
	assert.Equal(t, "user_ann [status title]", last("document.changed jobs a"))

	// Writes in quick succession can share an event, which must not lose the first one's field.
	rev = ann.Put(t, "/jobs/a?rev="+rev, doc{"status": "closed", "title": "Roof"}).Want(201).String("rev")
	rev = ann.Put(t, "/jobs/a?rev="+rev, doc{"status": "closed", "title": "Roof", "hours": 2}).Want(201).String("rev")
	closings.await(t, "document.changed jobs a")
	ann.Put(t, "/jobs/mark", doc{}).Want(201)
	feed.until(t, "document.changed jobs mark")

	rev = ann.Put(t, "/jobs/a?rev="+rev, doc{"status": "closed", "title": "Shed", "hours": 2}).Want(201).String("rev")
	assert.Equal(t, "user_ann [title]", last("document.changed jobs a"))
	ann.Delete(t, "/jobs/a?rev="+rev).Want(200)
	assert.Equal(t, "user_ann []", last("document.changed jobs a deleted"))
	ann.Put(t, "/jobs/b", doc{"status": "closed"}).Want(201)
	ann.Put(t, "/plain/c", doc{"status": "closed"}).Want(201)
	closings.await(t, "document.changed jobs b")
	closings.await(t, "document.changed plain c")
	assert.Len(t, closings.events(), 3)
}

func TestAFailingReceiverLosesNothingAndHoldsUpNoOther(t *testing.T) {
	harness.WithRaceDetector(t)
	harness.SkipOnCouchDB(t)
	t.Parallel()
	var down atomic.Bool
	down.Store(true)
	unlessDown := func(failure int) func(events.Event) int {
		return func(events.Event) int {
			if down.Load() {
				return failure
			}
			return 204
		}
	}
	healthy, late, abandoned := newReceiver(t, func(events.Event) int { return 200 }), newReceiver(t, unlessDown(500)), newReceiver(t, unlessDown(307))
	const documents = "; types: document.changed"
	file := settingsFile(t, healthy.URL+documents, late.URL+"; name: late"+documents, abandoned.URL+"/hidden; name: abandoned; retry-for: 0s"+documents)
	server := harness.Start(t, "--dev", "--config", file, "--metrics-listen", "127.0.0.1:0")
	status := func() string { return server.Store.Run(t, "webhooks", "--config", file).Want(0).Stdout }

	var docs []doc
	for i := range 250 {
		docs = append(docs, doc{"_id": fmt.Sprintf("%03d", i)})
	}
	server.User(t, "ann").Post(t, "/jobs/_bulk_docs", doc{"docs": docs}).Want(201)
	harness.Until(t, "the healthy receiver has all", func() bool { return len(healthy.events()) == len(docs) })
	metrics := harness.NewClient(metricsURL(t, server))
	harness.Until(t, "the metrics show the backlog", func() bool {
		return regexp.MustCompile(`(?s)backlog\{webhook="late"\} 250\n.*age_seconds\{webhook="late"\} [1-9]`).MatchString(metrics.Get(t, "").Text())
	})
	harness.Until(t, "the command shows it", func() bool {
		return regexp.MustCompile(`late +\S+ +250 +\d+s +0 +the receiver answered 500\nabandoned +\S+ +0 +- +250 +the receiver answered 307`).MatchString(status())
	})
	assert.Contains(t, server.Store.Run(t, "webhooks", "replay", "--config", file).Want(1).Stderr, "failed again")
	assert.NotContains(t, server.Log()+status(), "hidden", "a URL can hold a secret")

	server.Restart()
	down.Store(false)
	harness.Until(t, "the late receiver has all", func() bool { return len(late.events()) == len(docs) })
	assert.Equal(t, healthy.events(), late.events(), "in order, and once")
	assert.Contains(t, server.Store.Run(t, "webhooks", "replay", "--config", file, "--webhook", "abandoned").Want(0).Stdout, "250 replayed")
	assert.Equal(t, healthy.events(), abandoned.events())
	harness.Until(t, "nothing is left", func() bool { return len(regexp.MustCompile(` 0 +- +0 +-`).FindAllString(status(), -1)) == 3 })
}

func TestAnAdministratorSeesAndReplaysFailedDeliveries(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	var answer atomic.Int32
	answer.Store(500)
	r := newReceiver(t, func(events.Event) int { return int(answer.Load()) })
	server := harness.Start(t, "--dev", "--config", settingsFile(t, r.URL+"/hidden; name: Mail für alle; retry-for: 0s; types: document.changed"))
	root, ann := server.Admin(t, "root"), server.User(t, "ann")
	const list, mail = "/api/v1/admin/webhooks", "/api/v1/admin/webhooks/Mail%20f%C3%BCr%20alle"
	assert.Empty(t, root.Get(t, mail+"/failed").Want(200).Items("data"))
	for _, id := range []string{"a", "b", "c"} {
		ann.Put(t, "/jobs/"+id, doc{}).Want(201)
	}
	harness.Until(t, "all have failed", func() bool { return root.Get(t, list).Want(200).Int("data.0.failed") == 3 })
	shown := root.Get(t, list)
	assert.Equal(t, "the receiver answered 500", shown.String("data.0.lastError"))
	assert.NotRegexp(t, "hidden|whsec", shown.Text())
	ann.Get(t, list).Want(403)

	page := root.Get(t, mail+"/failed?pageSize=2&page=2").Want(200)
	assert.Equal(t, []any{"c", 3}, []any{page.String("data.0.docId"), page.Int("meta.totalCount")})
	assert.Equal(t, doc{"delivered": false, "error": "the receiver answered 500"}, root.Post(t, mail+"/test", nil).Want(200).Doc("data"))
	assert.Equal(t, 3, root.Post(t, mail+"/replay", nil).Want(200).Int("data.failedAgain"))

	answer.Store(204)
	one := mail + "/replay?eventId=" + page.String("data.0.id")
	assert.Equal(t, doc{"replayed": 1.0, "failedAgain": 0.0, "remaining": 2.0, "lastError": nil}, root.Post(t, one, nil).Want(200).Doc("data"))
	root.Post(t, one, nil).Want(404)
	assert.Zero(t, root.Post(t, mail+"/replay", nil).Want(200).Int("data.remaining"))
	assert.Equal(t, []string{"document.changed jobs c", "document.changed jobs a", "document.changed jobs b"}, summaries(r.events()))
	assert.Contains(t, server.Log(), `"action":"webhook_replayed","actor":"user_root"`)
}

func metricsURL(t *testing.T, server *harness.Server) string {
	found := regexp.MustCompile(`http://[\d.:]+/metrics`).FindString(server.Log() + server.Stdout())
	assert.NotEmpty(t, found)
	return found
}

func TestOneTenantsBacklogDoesNotDelayAnother(t *testing.T) {
	harness.WithRaceDetector(t)
	harness.SkipOnCouchDB(t)
	t.Parallel()
	release := make(chan struct{})
	defer close(release)
	r := newReceiver(t, func(e events.Event) int {
		if e.Tenant == "tenant_busy_personal" {
			<-release
		}
		return 204
	})
	server := harness.Start(t, "--dev", "--config", settingsFile(t, r.URL+"; types: [document.changed]"))
	server.User(t, "busy").Post(t, "/jobs/_bulk_docs", doc{"docs": slices.Repeat([]doc{{}}, 600)}).Want(201)
	server.User(t, "quiet").Put(t, "/jobs/urgent", doc{}).Want(201)
	r.await(t, "document.changed jobs urgent")
}

func TestBadWebhookSettingsAreNamed(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	const hook = "http://127.0.0.1:1"
	for cause, file := range map[string]string{
		"line 2: url":           settingsFile(t, "example.com/hook"),
		`"document.change"`:     settingsFile(t, hook+"; types: [document.change]"),
		"when: ":                settingsFile(t, hook+"; when: dok.a == 1"),
		`"include-docs"?`:       settingsFile(t, hook+"; include_docs: true"),
		"name: expected":        settingsFile(t, hook+"; name: a/b"),
		"true or false":         settingsFile(t, hook+"; include-docs: sometimes"),
		"line 4: retry-for":     settingsFile(t, hook+"; retry-for: 1 day"),
		`names "jbos"`:          settingsFile(t, hook+"; app: jbos"),
		"give each its own":     settingsFile(t, hook, hook),
		"secret: expected whse": writeFile(t, t.TempDir(), "a.yaml", "webhooks:\n  - url: "+hook+"\n    secret: hunter2"),
		"line 1: secret":        writeFile(t, t.TempDir(), "a.yaml", "webhooks: [{url: '"+hook+"', secret: ["+secret+", hunter2]}]"),
		"expected a list":       writeFile(t, t.TempDir(), "a.yaml", "webhooks:\n  url: "+hook),
	} {
		said := store.Run(t, "serve", "--dev", "--app", "jobs", "--config", file).Want(2).Stderr
		assert.Contains(t, said, cause)
		assert.NotRegexp(t, "hunter2|"+secret[6:20], said)
	}
}

func TestAReceiverCanStopOrPauseItsWebhookUntilARetry(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	var answer, attempts atomic.Int32
	r := newReceiver(t, func(events.Event) int { attempts.Add(1); return int(answer.Load()) })
	file := settingsFile(t, r.URL+"; name: mail; types: document.changed")
	server := harness.Start(t, "--dev", "--config", file)
	root, ann := server.Admin(t, "root"), server.User(t, "ann")
	const list = "/api/v1/admin/webhooks"
	// refuse has the receiver refuse one event, and then checks that another database's event is held back too.
	refuse := func(status int32, id string) *harness.Reply {
		t.Helper()
		answer.Store(status)
		attempts.Store(0)
		ann.Put(t, "/jobs/"+id, doc{}).Want(201)
		harness.Until(t, "the cause is shown", func() bool {
			return root.Get(t, list).Want(200).Doc("data.0")["cause"] == fmt.Sprint("the receiver answered ", status)
		})
		answer.Store(204)
		ann.Put(t, "/notes/"+id, doc{}).Want(201)
		harness.Until(t, "both wait", func() bool { return root.Get(t, list).Int("data.0.waiting") == 2 })
		return root.Get(t, list)
	}
	resumed := func(id string) {
		t.Helper()
		r.await(t, "document.changed jobs "+id)
		r.await(t, "document.changed notes "+id)
		assert.EqualValues(t, 3, attempts.Load())
		harness.Until(t, "all is well", func() bool {
			shown := root.Get(t, list)
			return shown.Doc("data.0")["cause"] == nil && shown.Int("data.0.waiting") == 0
		})
	}

	assert.True(t, refuse(410, "gone").Bool("data.0.gone"))
	server.Restart()
	harness.Until(t, "it is taken up again", func() bool { return root.Get(t, list).Doc("data.0")["deliveredBy"] != nil })
	assert.Contains(t, server.Store.Run(t, "webhooks", "--config", file).Want(0).Stdout, "answered 410; stopped until")
	assert.Empty(t, r.events())
	server.Store.Run(t, "webhooks", "retry", "--config", file).Want(0)
	resumed("gone")

	r.retryAfter.Store(new("1800"))
	until, err := time.Parse(time.RFC3339, refuse(429, "busy").String("data.0.pausedUntil"))
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(30*time.Minute), until, 5*time.Minute)
	assert.Empty(t, r.events()[2:])
	ann.Post(t, list+"/mail/retry", nil).Want(403)
	root.Post(t, list+"/mail/retry", nil).Want(204)
	resumed("busy")

	// A pause ends by itself, and not before its time.
	until = time.Now().Add(3 * time.Second).Truncate(time.Second)
	r.retryAfter.Store(new(until.UTC().Format(http.TimeFormat)))
	answer.Store(503)
	attempts.Store(0)
	ann.Put(t, "/jobs/soon", doc{}).Want(201)
	harness.Until(t, "it is tried again", func() bool { return attempts.Load() > 1 })
	assert.False(t, time.Now().Before(until))
}

func TestACopyOfATenantFiresNoWebhookUntilSomeoneWorksInIt(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, func(events.Event) int { return 204 })
	server := harness.Start(t, "--dev", "--config", settingsFile(t, r.URL))
	ann, path := server.User(t, "ann"), filepath.Join(t.TempDir(), "team.tar.gz")
	team := newTeam(t, ann)
	rev := ann.Put(t, "/t/"+team+"/jobs/edited", doc{}).Want(201).String("rev")
	ann.Put(t, "/t/"+team+"/jobs/closed", doc{}).Want(201)
	r.await(t, "document.changed jobs closed")
	server.Store.Run(t, "export", team, path).Want(0)
	key := newKey(t, server, "EVENT_READ")

	for _, copied := range []string{"running", "stopped"} {
		feed := readFromNow(t, key, "")
		if copied == "stopped" {
			server.Stop()
		}
		server.Store.Run(t, "import", path, "--as", copied).Want(0)
		if copied == "stopped" {
			server.Restart()
		}
		edit := ann.Put(t, "/t/"+copied+"/jobs/edited", doc{"_rev": rev}).Want(201).String("rev")
		assert.Contains(t, summaries(feed.until(t, "document.changed jobs closed")), "tenant.created", "a mirror needs the copy")
		var sent []events.Event
		harness.Until(t, "the edit is sent", func() bool {
			sent = slices.DeleteFunc(r.events(), func(e events.Event) bool { return string(e.Tenant) != "tenant_"+copied })
			return slices.ContainsFunc(sent, func(e events.Event) bool { return e.Rev == edit })
		})
		assert.Equal(t, []string{"document.changed jobs edited"}, summaries(sent), copied)
	}
}

func TestWhatARemovedWebhookAndTheLastReaderLeaveIsDeletedAfterAMonth(t *testing.T) {
	t.Parallel()
	store, down := tap.Start(t), newReceiver(t, func(events.Event) int { return 500 })
	hook := func(name string) string { return down.URL + "; retry-for: 0s; types: document.changed; name: " + name }
	both := settingsFile(t, hook("kept"), hook("removed"))
	server := store.Store.Start(t, "--dev", "--config", both)
	server.User(t, "ann").Put(t, "/jobs/a", doc{}).Want(201)
	state := "/" + url.QueryEscape(store.Store.Prefix+"$events")
	ids := func(part string) []string {
		return slices.DeleteFunc(store.Direct.Get(t, state+"/_all_docs").Want(200).Pluck("rows", "id"), func(id string) bool { return !strings.Contains(id, part) })
	}
	letAMonthPass := func() {
		server.Stop()
		for _, id := range ids("lease:") {
			lease := store.Direct.Get(t, state+"/"+id).Want(200).Doc("")
			lease["renewedAt"] = time.Now().AddDate(0, 0, -31)
			store.Direct.Put(t, state+"/"+id, lease).Want(201)
		}
	}
	harness.Until(t, "both have failed", func() bool { return len(ids(":failed:")) == 2 && len(ids(":position")) == 2 })

	server.Restart("--dev", "--config", settingsFile(t, hook("kept")))
	server.WaitLog(`for 30 days","webhook":"removed"`)
	assert.Len(t, ids(":failed:"), 2)

	letAMonthPass()
	server.Restart()
	harness.Until(t, "one webhook's state is gone", func() bool { return len(ids("lease:webhook:")) == 1 })
	assert.Len(t, ids(":position"), 1)
	assert.Regexp(t, `kept .* 1 +the receiver answered 500\nremoved +nobody +0 +- +0 +-`, server.Store.Run(t, "webhooks", "--config", both).Want(0).Stdout)

	letAMonthPass()
	server.Restart("--dev")
	harness.Until(t, "the log is gone", func() bool { return store.Direct.Get(t, state).Status == 404 })
	store.Direct.Get(t, state+"-0").Want(404)
	(&reader{newKey(t, server, "EVENT_READ"), "", "0"}).until(t, "document.changed jobs a")
}
