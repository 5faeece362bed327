package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// firstSyncRow has a new device in Chromium sync a database from another origin, over a slow link.
func (b *bench) firstSyncRow() {
	browser := b.newBrowser("first-sync")
	if browser == nil {
		return
	}
	g, slow := b.slowDeployment(browser)
	embedded := b.emptyDeployment(onEmbedded).start("--app", "*", "--cors-origin", browser.page)
	gateURL, couchURL := "http://"+b.through(slow, g.addr), "http://"+b.through(slow, b.couch.admin.addr)

	small, large := b.documents/2, b.documents*5
	direct := "/" + b.prefix + "-first"
	b.couch.admin.call("PUT", direct+"?q=1", nil, nil)
	b.couch.admit(direct)
	fillWithProse(b.couch.admin, direct, small)
	fillWithProse(g.as(0), "/small", small)
	fillWithProse(g.as(0), "/large", large)
	fillWithProse(embedded.as(0), "/small", small)

	results := interleave(b, b.fewRounds(), []object{
		{"url": gateURL, "database": "small", "documents": small},
		{"stock": couchURL + direct, "documents": small},
		{"url": gateURL, "database": "large", "documents": large},
		{"url": "http://" + b.through(slow, embedded.addr), "database": "small", "documents": small},
	}, func(job object) (took syncTimes) {
		job["work"] = "sync"
		browser.run(job, &took)
		return took
	})

	of := func(contender int, field func(syncTimes) float64) samples { return pluck(results[contender], field) }
	quiet := func(f syncTimes) float64 { return f.Quiet }
	arrived := func(f syncTimes) float64 { return f.Arrived }
	requests := func(f syncTimes) float64 { return f.Requests }
	const stock = "stock PouchDB, direct"
	b.section("First sync in Chromium, over 100 ms and 10 Mbit/s: " + count(small) + " documents of 1 KB")
	b.add(figure{"Until the two-way sync is quiet", "s", of(0, quiet), stock, of(1, quiet), atMost(1.0 / 8)})
	b.add(figure{"The same on the embedded store", "s", of(3, quiet), stock, of(1, quiet), atMost(1.0 / 8)})
	b.add(figure{"Until every document is there", "s", of(0, arrived), stock, of(1, arrived), nil})
	b.add(figure{"Requests, without preflights", "", of(0, requests), stock, of(1, requests), nil})
	b.add(figure{"Until quiet, with " + count(large) + " documents", "s", of(2, quiet), count(small), of(0, quiet), atMost(12)})
}

func fillWithProse(at endpoint, path string, documents int) { fillWith(at, path, prose(documents)) }

// prose returns documents of 1 KB with random ids. Their text is of made-up words, in the frequencies
// of a language, so that it compresses about as prose does. The same count gives the same documents.
func prose(documents int) []object {
	random := rand.New(rand.NewPCG(1, 2))
	words := make([]string, 20_000)
	for i := range words {
		for range 2 + random.IntN(8) {
			words[i] += string(rune('a' + random.IntN(26)))
		}
	}
	zipf := rand.NewZipf(random, 1.1, 2, uint64(len(words)-1))
	docs := make([]object, documents)
	for i := range docs {
		var text strings.Builder
		for text.Len() < 950 {
			text.WriteString(words[zipf.Uint64()] + " ")
		}
		docs[i] = object{"_id": fmt.Sprintf("%016x%016x", random.Uint64(), random.Uint64()), "kind": "note", "text": text.String()}
	}
	return docs
}
