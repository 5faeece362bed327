package main

// watchTimes is what in_browser.mjs measures of a watch. The times are in milliseconds.
type watchTimes struct{ First, Median, Slowest, Read float64 }

// watchRow changes one document at a time under a watch of them all, in Chromium.
func (b *bench) watchRow() {
	browser := b.newBrowser("watch")
	if browser == nil {
		return
	}
	g, documents := b.emptyDeployment(onEmbedded).start("--app", "*", "--cors-origin", browser.page), b.documents*2
	fillWithProse(g.as(0), "/watched", documents)
	results := interleave(b, b.fewRounds(), []object{{"work": "watch", "url": "http://" + g.addr, "database": "watched", "documents": documents}},
		func(job object) (took watchTimes) {
			browser.run(job, &took)
			return took
		})[0]

	b.section("A sorted watch of " + count(documents) + " documents of 1 KB, in Chromium")
	b.add(figure{"From a stored change to the callback, median", "ms", pluck(results, func(w watchTimes) float64 { return w.Median }), "", nil, atMost(16)})
	b.add(figure{"The slowest of 21", "ms", pluck(results, func(w watchTimes) float64 { return w.Slowest }), "", nil, nil})
	b.add(figure{"Documents read for a change", "", pluck(results, func(w watchTimes) float64 { return w.Read }), "", nil, atMost(1)})
	b.add(figure{"Until the first result", "ms", pluck(results, func(w watchTimes) float64 { return w.First }), "", nil, nil})
}

// offlinePushRow has a device in Chromium come back with edits, over a slow link.
func (b *bench) offlinePushRow() {
	browser := b.newBrowser("offline-push")
	if browser == nil {
		return
	}
	g, slow := b.slowDeployment(browser)
	gateURL, couchURL := "http://"+b.through(slow, g.addr), "http://"+b.through(slow, b.couch.admin.addr)
	documents, databases := b.documents/2, 0
	results := interleave(b, b.fewRounds(), []bool{false, true}, func(stock bool) (took syncTimes) {
		databases++
		name := "push" + count(databases)
		job := object{"work": "sync", "edits": prose(documents), "documents": documents}
		if direct := "/" + b.prefix + "-" + name; stock {
			b.couch.admin.call("PUT", direct+"?q=1", nil, nil)
			b.couch.admit(direct)
			job["stock"] = couchURL + direct
		} else {
			g.as(0).call("GET", "/"+name, nil, nil)
			job["url"], job["database"] = gateURL, name
		}
		browser.run(job, &took)
		return took
	})

	quiet := func(s syncTimes) float64 { return s.Quiet }
	requests := func(s syncTimes) float64 { return s.Requests }
	const stock = "stock PouchDB, direct"
	b.section("A push in Chromium, over 100 ms and 10 Mbit/s: " + count(documents) + " offline edits of 1 KB")
	b.add(figure{"Until the two-way sync is quiet", "s", pluck(results[0], quiet), stock, pluck(results[1], quiet), atMost(1.0 / 4)})
	b.add(figure{"Requests, without preflights", "", pluck(results[0], requests), stock, pluck(results[1], requests), nil})
}
