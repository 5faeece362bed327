package main

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
)

//go:embed deliver.mjs
var deliverScript string

// earlierName is the report's name for the couchgate that -earlier gives.
const earlierName = "the earlier build"

// team is a running couchgate with one tenant that all of its users are in.
type team struct {
	*gate
	id    ident.TenantID
	users int
}

// newTeam makes its users through the API, which every release has, and not by writing the registry.
func (b *bench) newTeam(kind storeKind, binary string) *team {
	d := b.emptyDeployment(kind)
	d.binary = binary
	t := &team{gate: d.start(), users: b.active / 5}
	var made struct {
		ID ident.TenantID `json:"_id"`
	}
	t.as(0).call("POST", "/__tenants", object{"name": "Everybody"}, &made)
	t.id = made.ID
	each(t.users, 8, func(i int) { t.as(i).call("POST", "/__bootstrap", nil, nil) })
	for i := 1; i < t.users; i++ {
		t.asDevice(adminSub, 0).call("PUT", fmt.Sprintf("/__tenants/%s/members/%s", t.id, userID(i)), object{"role": ident.Member}, nil)
	}
	t.openDatabase(0, t.id)
	return t
}

// fleet places n devices on the team's database or, if spread, on their users' own.
func (t *team) fleet(n int, direct, spread bool) *syncingFleet {
	if spread {
		each(t.users, 8, func(i int) { t.openDatabase(i, personal(i)) })
	}
	var member endpoint
	if direct {
		member = t.bench.couch.member()
	}
	seats := make([]seat, n)
	each(n, 2, func(i int) {
		user, tenant := i%t.users, t.id
		if spread {
			tenant = personal(user)
		}
		if direct {
			seats[i] = seat{member, t.upstreamPath(tenant)}
		} else {
			seats[i] = seat{t.asDevice(sub(user), i/t.users%10), tenantPath(tenant)}
		}
	})
	return newSyncingFleet(seats, false)
}

// deliverRow times a write until the devices hold the document and have saved their checkpoints.
func (b *bench) deliverRow() {
	t := b.newTeam(onCouchDB, b.binary)
	b.section("One write, until the devices hold the document")
	b.checkAgainstPouchDB(t)
	b.deliverToCrowd(t, b.devices/5)
	b.firstPull(t)
}

// earlierDeliverRow is that delivery against the earlier build. The two are close, so it takes every round.
func (b *bench) earlierDeliverRow() {
	if !b.hasEarlier("deliver-earlier") {
		return
	}
	b.section("One write, until the devices hold the document, against " + earlierName)
	fleets := pluck([]string{b.binary, b.earlier}, func(binary string) *syncingFleet {
		return b.newTeam(onCouchDB, binary).fleet(b.devices/5, false, false)
	})
	results := interleave(b, b.rounds, fleets, func(f *syncingFleet) delivery { return f.deliver(settling) })
	b.addDelivery(count(b.devices/5)+" devices", results[0], earlierName, results[1], atMost(1.1), atMost(1.1))
}

func (b *bench) hasEarlier(row string) bool {
	if b.earlier == "" {
		b.leaveOut("the row %q, which needs -earlier", row)
	}
	return b.earlier != ""
}

// deliverSmallRow is the same where there is little or nothing to share: many small teams, and one device alone.
func (b *bench) deliverSmallRow() {
	t := b.newTeam(onCouchDB, b.binary)
	b.section("One write, until small teams and a single device hold the document")
	devices := 10 * t.users
	results := b.deliverInTurns(t.fleet(devices, false, true), t.fleet(devices, true, true))
	b.addDelivery(fmt.Sprintf("%d tenants of 10 devices", t.users), results[0], "direct", results[1], atMost(1), atMost(1))

	b.deliverToOne(t)
}

// deliverLargeRow is the same for the largest crowd. CouchDB alone needs minutes for each round of it.
func (b *bench) deliverLargeRow() {
	t := b.newTeam(onCouchDB, b.binary)
	b.section("One write, until the largest crowd holds the document")
	b.deliverToCrowd(t, b.devices)
}

// deliverEmbeddedRow is the same on the embedded store, against the earlier build if one is given.
func (b *bench) deliverEmbeddedRow() {
	b.section("One write, until the devices hold the document, on the embedded store")
	teams := []*team{b.newTeam(onEmbedded, b.binary)}
	if b.earlier != "" {
		teams = append(teams, b.newTeam(onEmbedded, b.earlier))
	}
	for _, devices := range []int{b.devices / 5, b.devices} {
		results := append(b.deliverInTurns(pluck(teams, func(t *team) *syncingFleet { return t.fleet(devices, false, false) })...), nil)
		var goal *target
		if b.earlier != "" {
			goal = atMost(1.1)
		}
		b.addDelivery(count(devices)+" devices", results[0], earlierName, results[1], goal, goal)
	}
}

func (b *bench) deliverInTurns(fleets ...*syncingFleet) [][]delivery {
	return interleave(b, b.fewRounds(), fleets, func(f *syncingFleet) delivery { return f.deliver(settling) })
}

func (b *bench) deliverToCrowd(t *team, devices int) {
	work := count(devices) + " devices"
	// Counting slows the requests down, so it has a round and an instance of its own.
	check(b.scoped(func() {
		counted := b.countConnectionsTo(b.couch.admin.addr)
		second := team{t.start("--couchdb-url", "http://"+counted.addr), t.id, t.users}
		expect(second.fleet(devices, false, false).deliver(0).failed == 0, "a request failed while the connections were counted")
		b.add(figure{work: work + ": connections to CouchDB at the peak", ours: samples{float64(counted.add(0))}, target: atMost(128)})
	}))

	results := b.deliverInTurns(t.fleet(devices, false, false), t.fleet(devices, true, false))
	b.addDelivery(work, results[0], "direct", results[1], atMost(1.0/4), atMost(1.0/6))
}

// addDelivery reports rounds beside those of a baseline, which may be nil.
func (b *bench) addDelivery(work string, ours []delivery, baseline string, base []delivery, holds, saved *target) {
	add := func(what string, goal *target, field func(delivery) float64) {
		f := figure{work: work + ": " + what, unit: "ms", ours: pluck(ours, field), target: goal}
		if base != nil {
			f.baseline, f.base = baseline, pluck(base, field)
		}
		b.add(f)
	}
	add("99% have heard", nil, func(d delivery) float64 { return d.heard })
	add("99% hold the document", holds, func(d delivery) float64 { return d.holds })
	add("all checkpoints are saved", saved, func(d delivery) float64 { return d.saved })
	failed := func(rounds []delivery) (sum float64) {
		for _, round := range rounds {
			sum += round.failed
		}
		return sum
	}
	b.add(figure{work: work + ": failed requests in all rounds", ours: samples{failed(ours)}, target: atMost(0)})
	if failed(base) > 0 {
		b.add(figure{work: work + ": the same, for the baseline (" + baseline + ")", ours: samples{failed(base)}})
	}
}

// deliverToOne shows what sharing and batching cost a device that has nobody to share with.
func (b *bench) deliverToOne(t *team) {
	fleets := []*syncingFleet{t.fleet(1, false, false), t.fleet(1, true, false)}
	if b.earlier != "" {
		// Each build gets a new team, since t's database also takes the direct writes.
		for _, binary := range []string{b.binary, b.earlier} {
			fleets = append(fleets, b.newTeam(onCouchDB, binary).fleet(1, false, false))
		}
	}
	// Long enough that no write profits from the last one's look at the registry.
	results := interleave(b, 20*b.rounds, fleets, func(f *syncingFleet) delivery { return f.deliver(settling / 5) })
	medians := func(rounds []delivery) (each []delivery) {
		for part := range slices.Chunk(rounds, 20) {
			median := func(field func(delivery) float64) float64 { return samples(pluck(part, field)).median() }
			each = append(each, delivery{
				median(func(d delivery) float64 { return d.heard }), median(func(d delivery) float64 { return d.holds }),
				median(func(d delivery) float64 { return d.saved }), slices.Max(pluck(part, func(d delivery) float64 { return d.failed })),
			})
		}
		return each
	}
	b.addDelivery(oneDevice, medians(results[0]), "direct", medians(results[1]), nil, nil)
	if b.earlier != "" {
		b.addDelivery(oneDevice, medians(results[2]), earlierName, medians(results[3]), atMost(1.1), atMost(1.1))
	}
}

// runPouchDB runs deliver.mjs on a database, and reports whether PouchDB is installed.
func (b *bench) runPouchDB(task string, s seat, result any) bool {
	if exec.Command("node", "-e", "require.resolve('pouchdb')").Run() != nil {
		b.leaveOut("the parts of the row \"deliver\" that need Node.js and `npm ci`")
		return false
	}
	header, value, _ := strings.Cut(s.at.headers[0], ": ")
	// Given as text, the script finds its packages from the working folder.
	node := exec.CommandContext(b.ctx, "node", "--input-type=module", "--eval", deliverScript)
	node.Stdin = bytes.NewReader(must(json.Marshal(object{"task": task, "url": "http://" + s.at.addr + s.database, "header": header, "value": value})))
	node.Stderr = os.Stderr
	check(json.Unmarshal(must(node.Output()), result))
	return true
}

// checkAgainstPouchDB ends the row unless a played device sends the requests that a real one does.
func (b *bench) checkAgainstPouchDB(t *team) {
	var real, played []string
	f := t.fleet(1, false, false)
	if !b.runPouchDB("record", f.writers[0], &real) {
		return
	}
	f.devices[0].played = &played
	f.deliver(0)
	shapes := func(requests []string) []string {
		return slices.Sorted(slices.Values(pluck(requests, func(request string) string {
			path, rawQuery, _ := strings.Cut(request, "?")
			if method, _, local := strings.Cut(path, "/_local/"); local {
				path = method + "/_local/"
			}
			query := must(url.ParseQuery(rawQuery))
			query.Del("since")
			query.Del("limit")
			return path + "?" + query.Encode()
		})))
	}
	// The first long-poll was opened before the write.
	real, played = shapes(real), shapes(played[1:])
	expect(slices.Equal(real, played), "PouchDB sends %q, but the benchmark plays %q", real, played)
}

// firstPull counts the bytes that real PouchDB receives for a database of notes.
func (b *bench) firstPull(t *team) {
	documents, user := b.documents/2, t.users
	t.openDatabase(user, personal(user))
	// Made-up words, as frequent as those of a language are. Repeating one phrase would flatter any compression.
	random := rand.New(rand.NewPCG(1, 1))
	words := make([]string, 20_000)
	for i := range words {
		for range 2 + random.IntN(7) {
			words[i] += string(rune('a' + random.IntN(26)))
		}
	}
	frequency := rand.NewZipf(random, 1.05, 2, uint64(len(words)-1))
	docs := make([]object, documents)
	for i := range docs {
		var text strings.Builder
		for text.Len() < 1000 {
			text.WriteString(words[frequency.Uint64()] + " ")
		}
		docs[i] = object{"kind": "note", "created": time.Unix(1_700_000_000+random.Int64N(1e7), 0).UTC(), "text": text.String()}
	}
	t.as(user).call("POST", tenantPath(personal(user))+"/_bulk_docs", object{"docs": docs}, nil)

	var received []samples
	for _, s := range []seat{{t.as(user), tenantPath(personal(user))}, {b.couch.member(), t.upstreamPath(personal(user))}} {
		counted, pulled := b.countConnectionsTo(s.at.addr), 0
		if s.at.addr = counted.addr; !b.runPouchDB("pull", s, &pulled) {
			return
		}
		expect(pulled >= documents, "%d of %d documents arrived", pulled, documents)
		received = append(received, samples{float64(counted.received.Load()) / 1e6})
	}
	b.add(figure{"A first pull of " + count(documents) + " documents of 1 KB", "MB", received[0], "direct", received[1], atMost(0.4)})
}
