package main

import (
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/store/couch"
)

const (
	// Databases with these names have write rules, and those with a name from readRuleApps a read rule.
	writeRuleApp = "judged"
	writeRules   = `
create: doc.kind == 'note' && doc.author == user.id
update: old.author == user.id && !('author' in changed)
delete: old.author == user.id
`
	readRule = "read: user.role == 'owner' || user.id in doc.readers\n"
	// oneIn is how many documents there are for each that a user may read.
	oneIn = 50
)

var readRuleApps = []string{"large", "small", "waited"}

// rulesRow measures what rules cost a sync.
func (b *bench) rulesRow() {
	if b.hasPouchDB("rules") {
		b.underRules("Rules", (*gate).compareUnruled, (*gate).pushUnderWriteRules, (*gate).pullUnderReadRule)
	}
}

// rulesWaitingRow measures what a write costs while many users wait under a read rule.
func (b *bench) rulesWaitingRow() {
	b.underRules("Rules, with users waiting", (*gate).wakeUnderReadRule)
}

// underRules takes measurements on each store, with an instance that has rules.
func (b *bench) underRules(title string, measurements ...func(*gate)) {
	dir := must(os.MkdirTemp(b.dir, "rules"))
	check(os.WriteFile(filepath.Join(dir, writeRuleApp+".yaml"), []byte(writeRules), 0o600))
	for _, name := range readRuleApps {
		check(os.WriteFile(filepath.Join(dir, name+".yaml"), []byte(readRule), 0o600))
	}
	b.section(title)
	for _, kind := range b.stores() {
		check(b.scoped(func() {
			// Rules are stored, so the deployment that the other rows share must not get any.
			d := b.emptyDeployment(kind)
			d.users = b.active
			d.withRegistry(d.seed)
			g := d.start("--app", "*", "--rules", dir)
			for _, measure := range measurements {
				measure(g)
			}
		}))
	}
}

func crowdPath(database string) string { return "/t/" + string(crowd) + "/" + database }

// compareUnruled compares an app that has no rules, in a deployment where others have, with one where none has.
func (g *gate) compareUnruled() {
	b := g.bench
	plain := b.deployment(g.kind, b.active).start()
	var loads []load
	for _, side := range []*gate{g, plain} {
		path := crowdPath("unruled")
		if side == plain {
			path = tenantPath(crowd)
		}
		var written docRef
		side.as(0).call("POST", path, kilobyte, &written)
		loads = append(loads, load{name: "couchgate", addr: side.addr, connections: 32, marker: "lorem",
			requests: [][]byte{side.as(0).request("GET", path+"/"+written.ID, nil)}})
	}
	results := b.race(loads...)
	b.add(figure{"1 KB reads in an app without rules, " + string(g.kind), "/s", pluck(results[0], perSecond),
		"no rules in any app", pluck(results[1], perSecond), atLeast(0.9)})
}

func (g *gate) pushUnderWriteRules() {
	b, pushes := g.bench, 0
	results := interleave(b, b.fewRounds(), []string{writeRuleApp, "unruled"}, func(database string) float64 {
		pushes++ // Each push is another user's, into an empty database.
		template := fmt.Appendf(nil, `{"author":%q,%s`, userID(pushes), kilobyte[1:])
		path := "/t/" + string(personal(pushes)) + "/" + database
		return float64(b.documents/2) / b.timePouchDB(g.as(pushes), path, b.documents/2, template, "push").Push
	})
	b.add(figure{fmt.Sprintf("PouchDB pushes %s documents under write rules, %s", count(b.documents/2), g.kind),
		"documents/s", results[0], "no rules", results[1], atLeast(0.7)})
}

// fillWithReaders writes documents of 1 KB, of which each of the first users may read one in oneIn.
func (g *gate) fillWithReaders(database string, documents int) {
	const batch = 10 * oneIn
	docs := make([]string, min(batch, documents))
	for i := range docs {
		docs[i] = fmt.Sprintf(`{"readers":[%q],%s`, userID(1+i%oneIn), kilobyte[1:])
	}
	body := []byte(`{"docs":[` + strings.Join(docs, ",") + `]}`)
	// Straight into the store, or the writer's own copy would have to be filled as well.
	g.as(0).call("GET", crowdPath(database), nil, nil)
	for range documents / len(docs) {
		g.asDevice(adminSub, 0).call("POST", g.storePath(crowd, database)+"/_bulk_docs", body, nil)
	}
}

func (g *gate) storePath(tenant ident.TenantID, database string) string {
	return "/__couchdb/" + url.PathEscape(couch.DatabaseName(g.settings.DBPrefix, tenant, database))
}

func (g *gate) pullUnderReadRule() {
	b := g.bench
	all, reader := 5*b.documents, 0
	g.fillWithReaders("large", all)
	g.fillWithReaders("small", all/10)
	g.fillWithReaders("readable", all/oneIn)
	type cost struct{ ms, kib float64 }
	firstPull := func(database string, documents int) func() cost {
		return func() cost {
			reader++ // A user who has no copy yet.
			before := g.allocatedKiB()
			took := b.timePouchDB(g.as(reader), crowdPath(database), documents, nil, "pull").Pull
			return cost{1000 * took, g.allocatedKiB() - before}
		}
	}
	unruled := firstPull("readable", all/oneIn)
	results := interleave(b, b.fewRounds(), []func() cost{
		firstPull("large", all/oneIn), firstPull("small", all/10/oneIn),
		func() cost {
			scan := timed(func() {
				g.asDevice(adminSub, 0).call("GET", g.storePath(crowd, "large")+"/_changes?include_docs=true", nil, nil)
			})
			return cost{ms: milliseconds(scan) + unruled().ms}
		},
	}, func(measure func() cost) cost { return measure() })

	ms, kib := func(c cost) float64 { return c.ms }, func(c cost) float64 { return c.kib }
	name, tenth := fmt.Sprintf("A first pull of %s among %s documents, %s", count(all/oneIn), count(all), g.kind), "a tenth of both"
	b.add(figure{name, "ms", pluck(results[0], ms), "all changes with documents, and a pull without rules", pluck(results[2], ms), atMost(1.5)})
	b.add(figure{name, "ms", pluck(results[0], ms), tenth, pluck(results[1], ms), atMost(aboutTenfold)})
	b.add(figure{name + ": allocated", "KiB", pluck(results[0], kib), tenth, pluck(results[1], kib), atMost(aboutTenfold)})
}

// wakeUnderReadRule counts the store's requests for a write that few of the waiting users may read.
func (g *gate) wakeUnderReadRule() {
	b, path := g.bench, crowdPath("waited")
	waiting, readers := b.active/2, 2
	seats := make([]seat, waiting)
	for i := range seats {
		seats[i] = seat{g.as(1 + i), path}
	}
	write := func(readers ...ident.UserID) string {
		id := rand.Text()
		g.as(0).call("PUT", path+"/"+id, object{"readers": append([]ident.UserID{}, readers...)}, nil)
		return id
	}
	write()
	wait := func(s seat) func() []byte {
		c := dial(s.at.addr)
		b.cleanup(c.close)
		resp := c.begin(s.at.request("GET", path+"/_changes?feed=longpoll&heartbeat=10000&since="+url.QueryEscape(s.sequence()), nil))
		return func() []byte { return c.finish(resp) }
	}
	for _, s := range seats[readers:] {
		wait(s)
	}
	// Each waiting feed also reads its database again every 30 s, and these began to wait within seconds of each other.
	// So there are stretches with no such reads, and a write counts only if the store was idle before and after it.
	requestsDuring := func(work func(), then time.Duration) float64 {
		before := g.storeRequests()
		work()
		time.Sleep(then)
		return g.storeRequests() - before
	}
	idle := func() bool { return requestsDuring(func() {}, 400*time.Millisecond) == 0 }
	var costs samples
	poll("the store has been idle around enough writes", func() bool {
		first, second := wait(seats[0]), wait(seats[1])
		poll("the store is idle", idle)
		cost := requestsDuring(func() {
			id := write(userID(1), userID(2))
			expect(strings.Contains(string(first()), id) && strings.Contains(string(second()), id), "a reader did not hear of the write")
		}, 1500*time.Millisecond)
		if idle() {
			costs = append(costs, cost)
		}
		return len(costs) == b.rounds
	})
	b.add(figure{work: fmt.Sprintf("Store requests for one write, with %d users waiting of whom %d may read it, %s", waiting, readers, g.kind),
		ours: costs, target: atMost(20)})
}
