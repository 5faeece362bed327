package main

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"time"

	"couchgate/internal/registry"
	"couchgate/internal/rules/rulefile"
	"couchgate/internal/store/couch"
)

// noRules is the baseline of the rows about rules: the same work in an app that has none.
const noRules = "no rules"

// ruleFiles has the text of each app's rules file.
type ruleFiles map[string]string

// measure runs a part of a row on each store, unless -only leaves it out. The row goes on if it fails.
func (b *bench) measure(name string, work func(storeKind)) {
	if !b.only.MatchString(name) {
		return
	}
	for _, kind := range b.stores() {
		b.part(fmt.Sprintf("%s, %s", name, kind), func() { work(kind) })
	}
}

// part runs work in a scope of its own, and notes its failure.
func (b *bench) part(name string, work func()) {
	began := time.Now()
	if err := b.scoped(work); err != nil {
		log.Printf("%s failed: %v", name, err)
		b.leaveOut("the rest of %q, which failed", name)
		b.failures = append(b.failures, fmt.Errorf("%s: %w", name, err))
		check(context.Cause(b.ctx))
	}
	log.Printf("%s took %s", name, time.Since(began).Round(100*time.Millisecond))
}

// ruledDeployment has the rules before it has members, so that nobody counts as holding what they hide.
func (b *bench) ruledDeployment(kind storeKind, files ruleFiles) *benchStore {
	d := b.emptyDeployment(kind)
	d.users = b.active
	d.withRegistry(func(reg *registry.Registry) {
		d.publish(reg, files)
		d.seed(reg)
	})
	return d
}

func (d *benchStore) publish(reg *registry.Registry, files ruleFiles) {
	dir := must(os.MkdirTemp(d.bench.dir, "rules"))
	for name, text := range files {
		check(os.WriteFile(filepath.Join(dir, name+".yaml"), []byte(text), 0o600))
	}
	check(reg.PublishRules(d.bench.ctx, rulefile.Sources(must(rulefile.Read(dir, func(string) bool { return true })))))
}

// startAnyApp runs an instance whose tenants have a database of any name.
func (d *benchStore) startAnyApp(flags ...string) *gate {
	return d.start(append(flags, "--app", "*")...)
}

func crowdPath(database string) string { return "/t/" + string(crowd) + "/" + database }

// note is a document of 1 KB with more fields, which are given as JSON without braces.
func note(format string, args ...any) []byte {
	return append(fmt.Appendf(nil, "{"+format+",", args...), kilobyte[1:]...)
}

// fillStore writes n documents straight into the store, so the crowd's database indexes them at its next request.
func (g *gate) fillStore(database string, n int, doc func(i int) []byte) {
	g.as(0).call("GET", crowdPath(database), nil, nil)
	path := "/__couchdb/" + url.PathEscape(couch.DatabaseName(g.settings.DBPrefix, crowd, database))
	writeInBatches(seat{g.asDevice(adminSub, 0), path}, n, 1000, doc)
}

func writeInBatches(s seat, n, batch int, doc func(i int) []byte) {
	each((n+batch-1)/batch, 2, func(b int) {
		var docs [][]byte
		for i := b * batch; i < min((b+1)*batch, n); i++ {
			docs = append(docs, doc(i))
		}
		var results []struct{ Error, Reason string }
		s.at.call("POST", s.database+"/_bulk_docs", slices.Concat([]byte(`{"docs":[`), bytes.Join(docs, []byte(",")), []byte("]}")), &results)
		for _, result := range results {
			expect(result.Error == "", "a document was refused: %v", result)
		}
	})
}

// expense is what some work took of an instance.
type expense struct{ ms, allocatedMiB, storeRequests float64 }

func msOf(e expense) float64        { return e.ms }
func allocatedOf(e expense) float64 { return e.allocatedMiB }
func requestsOf(e expense) float64  { return e.storeRequests }

func (g *gate) expenseOf(work func()) expense {
	allocated, requests := g.allocatedKiB(), g.storeRequests()
	took := timed(work)
	return expense{milliseconds(took), (g.allocatedKiB() - allocated) / 1024, g.storeRequests() - requests}
}

// addTenfold reports work beside the same at a tenth of the size.
func (b *bench) addTenfold(work, tenth string, large, small []expense) {
	b.add(figure{work, "ms", pluck(large, msOf), tenth, pluck(small, msOf), atMost(aboutTenfold)})
	b.add(figure{work + ": allocated", "MiB", pluck(large, allocatedOf), tenth, pluck(small, allocatedOf), atMost(aboutTenfold)})
}

// repeats is for work of a few milliseconds, of which one turn in a round would say little.
func (s scale) repeats() int { return max(s.rounds, 5) }
