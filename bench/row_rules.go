package main

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"slices"
	"sync/atomic"

	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
)

const (
	// nearlyAllRule hides only private documents. widerRule hides nothing more, and names a field that the index lacks.
	nearlyAllRule = `read: "!has(doc.private) || doc.author == user.id"`
	widerRule     = `read: "!has(doc.private) || doc.author == user.id || has(doc.pinned)"`
	readersRule   = "read: user.id in doc.readers"
	// oneIn is how many documents there are for each that a user may read under readersRule, and for each private one.
	oneIn = 50
)

// rulesRow measures what a read rule costs in disk, time and memory.
func (b *bench) rulesRow() {
	b.section("Read rules")
	b.measure("disk and members", b.shareNearlyAll)
	b.measure("first pull", b.pullFewOfMany)
	b.measure("large push", b.pushMuch)
	b.measure("other apps", b.readWithoutRules)
}

// members is how many use a large team's database.
func (s scale) members() int { return max(s.active/5, 15) }

func nearlyPublicNote(i int) []byte {
	if i%oneIn == 0 {
		return note(`"author":%q,"private":true`, userID(0))
	}
	return note(`"author":%q`, userID(0))
}

// photo is the attachments of a document, with one of so many bytes that do not compress.
func photo(size int) string {
	data := make([]byte, size)
	must(rand.Read(data))
	return `"_attachments":{"photo":{"content_type":"image/jpeg","data":"` + base64.StdEncoding.EncodeToString(data) + `"}}`
}

func (b *bench) shareNearlyAll(kind storeKind) {
	documents, photos, members := b.documents/2, b.attachmentMiB/2, b.members()
	readable := documents - documents/oneIn + photos
	ruled, plain := b.ruledDeployment(kind, ruleFiles{app: nearlyAllRule}), b.ruledDeployment(kind, nil)
	var disk []samples
	for _, d := range []*benchStore{ruled, plain} {
		empty := d.diskMB()
		check(b.scoped(func() {
			g := d.start()
			owner := seat{g.as(0), crowdPath(app)}
			writeInBatches(owner, documents, 500, nearlyPublicNote)
			writeInBatches(owner, photos, 5, func(int) []byte { return note("%s", photo(1e6)) })
			owner.at.call("PUT", owner.database+"/pinned", note(`"author":%q,"private":true,"pinned":true`, userID(0)), nil)
			join := func(first, n int) expense {
				devices := g.followers(app, first, n)
				return g.expenseOf(func() {
					each(n, 4, func(i int) {
						// Without rules, reading leaves nothing on the disk.
						expect(d == plain || devices[i].list() == readable, "a member is not shown %d documents", readable)
						devices[i].saveCheckpoint()
					})
				})
			}
			join(1, 1)
			few, all := join(2, members/10), join(2+members/10, members)
			if d == ruled {
				b.addTenfold(fmt.Sprintf("%d new members list %s documents, %s", members, count(readable), kind), "a tenth of the members", []expense{all}, []expense{few})
			}
		}))
		disk = append(disk, samples{d.diskMB() - empty})
	}
	b.add(figure{fmt.Sprintf("Disk for %d members, %s documents and %d MB of photos, %s", members, count(documents), photos, kind), "MB", disk[0], noRules, disk[1], atMost(1.5)})
	ruled.widenRule(documents + photos + 1)
}

// diskMB is the size of the deployment's files. No instance may be running, or the embedded store's log would count.
func (d *benchStore) diskMB() (total float64) {
	if d.kind == onEmbedded {
		check(filepath.Walk(d.settings.DataDir, func(_ string, file fs.FileInfo, err error) error {
			if err == nil && !file.IsDir() {
				total += float64(file.Size()) / 1e6
			}
			return err
		}))
		return total
	}
	var names []string
	admin, prefix := d.bench.couch.admin, d.settings.DBPrefix
	admin.call("GET", "/_all_dbs?"+url.Values{"start_key": {`"` + prefix + `$"`}, "end_key": {`"` + prefix + `$~"`}}.Encode(), nil, &names)
	for _, name := range names {
		var info struct{ Sizes struct{ File float64 } }
		admin.call("GET", couch.Path(name), nil, &info)
		total += info.Sizes.File / 1e6
	}
	return total
}

// widenRule changes the rule while members wait, until each holds the one document that it gives them.
func (d *benchStore) widenRule(documents int) {
	b := d.bench
	var flags []string
	var relay *counter
	if d.kind == onCouchDB {
		relay = b.countConnectionsTo(b.couch.admin.addr)
		flags = []string{"--couchdb-url", "http://" + relay.addr}
	}
	g := d.start(flags...)
	devices := g.followers(app, 2, b.members())
	waitAll(devices)
	name := fmt.Sprintf("A change of the rule, until %d members are synced, %s", len(devices), d.kind)
	d.withRegistry(func(reg *registry.Registry) {
		spent := g.expenseOf(func() { deliverTo(devices, 1, func() { d.publish(reg, ruleFiles{app: widerRule}) }) })
		b.add(figure{work: name, unit: "ms", ours: samples{spent.ms}})
		b.add(figure{work: name + ": store requests", ours: samples{spent.storeRequests}})
	})
	if relay == nil {
		b.leaveOut("the bodies that a change of the rule reads from the embedded store, which has no socket to count them on")
		return
	}
	// Each device is also sent the document that it gains.
	b.add(figure{name + ": bodies read", "", samples{float64(relay.notes.Load())}, "each once, and one for each device", samples{float64(documents + len(devices))}, atMost(1)})
}

func (b *bench) pullFewOfMany(kind storeKind) {
	all, files := 5*b.documents, ruleFiles{"large": readersRule, "small": readersRule}
	g := b.ruledDeployment(kind, files).startAnyApp()
	addressed := func(i int) []byte { return note(`"readers":[%q]`, userID(1+i%oneIn)) }
	g.fillStore("plain", all/oneIn, addressed)
	name := fmt.Sprintf("%s documents, %s", count(all), kind)

	index := func(database string, documents int) []expense {
		g.fillStore(database, documents, addressed)
		return []expense{g.expenseOf(func() { g.as(0).call("GET", crowdPath(database), nil, nil) })}
	}
	small := index("small", all/10)
	b.addTenfold("Indexing "+name, "a tenth", index("large", all), small)

	if b.hasPouchDB("rules") {
		b.part("PouchDB's first pull", func() {
			member, sizes := 0, map[string]int{"large": all / oneIn, "small": all / 10 / oneIn, "plain": all / oneIn}
			results := interleave(b, b.fewRounds(), []string{"large", "small", "plain"}, func(database string) expense {
				member++
				var took syncSeconds
				spent := g.expenseOf(func() { took = b.timePouchDB(g.as(member), crowdPath(database), sizes[database], nil, "pull") })
				spent.ms = 1000 * took.Pull
				return spent
			})
			pull := fmt.Sprintf("A new member's first pull of %s among %s", count(all/oneIn), name)
			b.add(figure{pull, "ms", pluck(results[0], msOf), "as many with no rules", pluck(results[2], msOf), atMost(2)})
			b.addTenfold(pull, "a tenth of both", results[0], results[1])
		})
	}

	g.as(1).call("PUT", "/t/"+string(personal(1))+"/plain/doc", kilobyte, nil)
	read := g.as(1).request("GET", "/t/"+string(personal(1))+"/plain/doc", nil)
	idle := slowReads(g.addr, read, during(2*b.window))
	devices := g.followers("large", 1, b.members())
	g.fillStore("large", 1, func(int) []byte { return note(`"readers":[],"pinned":true`) })
	waitAll(devices)
	g.withRegistry(func(reg *registry.Registry) {
		var busy float64
		var ended atomic.Bool
		each(2, 2, func(i int) {
			if i == 0 {
				busy = slowReads(g.addr, read, func() bool { return !ended.Load() })
				return
			}
			defer ended.Store(true)
			files["large"] += " || has(doc.pinned)"
			deliverTo(devices, 1, func() { g.publish(reg, files) })
		})
		b.add(figure{fmt.Sprintf("Another tenant's p99 while the rule changes for %d members and %s", len(devices), name), "ms", samples{busy}, "idle", samples{idle}, atMost(5)})
	})
}

// pushMuch sends one batch of a push, of 100 documents with a photo each, to a new instance.
func (b *bench) pushMuch(kind storeKind) {
	const batch = 100
	d := b.ruledDeployment(kind, ruleFiles{"ruled": nearlyAllRule})
	attached := photo(b.attachmentMiB * 1e6 / batch * 3 / 4)
	peaks := interleave(b, min(b.rounds, 2), []string{"ruled", "plain"}, func(database string) (peakMiB float64) {
		check(b.scoped(func() {
			g := d.startAnyApp()
			docs := make([][]byte, batch)
			for i := range docs {
				docs[i] = note(`"_id":%q,"_rev":"1-%032x",%s`, rand.Text(), i, attached)
			}
			var refused []object
			g.as(0).call("POST", crowdPath(database)+"/_bulk_docs", slices.Concat([]byte(`{"new_edits":false,"docs":[`), bytes.Join(docs, []byte(",")), []byte("]}")), &refused)
			expect(len(refused) == 0, "the push was refused: %v", refused)
			peakMiB = procKiB(g.file("status"), "VmHWM") / 1024
		}))
		return peakMiB
	})
	b.add(figure{fmt.Sprintf("Resident memory at the peak of a push of %d MB, %s", b.attachmentMiB, kind), "MiB", peaks[0], noRules, peaks[1], atMost(2)})
}

// readWithoutRules compares an app that has no rules, in a deployment where another has, with one where none has.
func (b *bench) readWithoutRules(kind storeKind) {
	var loads []load
	for _, d := range []*benchStore{b.ruledDeployment(kind, ruleFiles{"ruled": nearlyAllRule}), b.deployment(kind, b.active)} {
		g := d.startAnyApp()
		var written docRef
		g.as(0).call("POST", crowdPath("plain"), kilobyte, &written)
		loads = append(loads, load{name: "couchgate", addr: g.addr, connections: 32, marker: "lorem",
			requests: [][]byte{g.as(0).request("GET", crowdPath("plain")+"/"+written.ID, nil)}})
	}
	results := b.race(loads...)
	b.add(figure{"1 KB reads in an app without rules, " + string(kind), "/s", pluck(results[0], perSecond),
		"no rules in any app", pluck(results[1], perSecond), atLeast(0.9)})
}
