package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
)

const subsetRules = `
subsets:
  open: doc.status == 'open'
  projects: doc.project in args.ids
`

// choiceFigures is what in_browser.mjs measures of changing a device's subsets.
type choiceFigures struct{ Fetched, BytesBefore, BytesAfter float64 }

// subsetsRow has a new device in Chromium sync the open jobs of a large database, without their photos, over a slow link.
func (b *bench) subsetsRow() {
	browser := b.newBrowser("subsets")
	if browser == nil {
		return
	}
	dir := must(os.MkdirTemp(b.dir, "rules"))
	check(os.WriteFile(filepath.Join(dir, "jobs.yaml"), []byte(subsetRules), 0o600))
	g, slow := b.slowDeployment(browser, "--rules", dir)
	gateURL, couchURL := "http://"+b.through(slow, g.addr), "http://"+b.through(slow, b.couch.admin.addr)

	// Stock PouchDB would take minutes, so it gets a part of the same mix, and its time is multiplied.
	const stockShare = 25
	jobs := fieldJobs(b.documents * 5)
	all, open, added, leaving := len(jobs), len(jobs)/50, len(jobs)/100, len(jobs)/10
	var plain []object
	for i := 0; i < all; i += 50 {
		plain = append(plain, object{"_id": jobs[i]["_id"], "kind": "note", "text": jobs[i]["text"], "status": "open", "project": "other"})
	}
	direct := "/" + b.prefix + "-subsets"
	b.couch.admin.call("PUT", direct+"?q=1", nil, nil)
	b.couch.admit(direct)
	fillWith(b.couch.admin, direct, jobs[:all/stockShare])
	fillWith(g.as(0), "/jobs", jobs)
	fillWith(g.as(0), "/plain", plain)

	results := interleave(b, b.fewRounds(), []object{
		{"url": gateURL, "database": "jobs", "documents": open, "scope": object{"subsets": object{"open": object{}}, "attachments": "lazy"}},
		{"url": gateURL, "database": "plain", "documents": open},
		{"stock": couchURL + direct, "documents": all / stockShare},
	}, func(job object) (took syncTimes) {
		job["work"] = "sync"
		browser.run(job, &took)
		return took
	})
	var choice choiceFigures
	browser.run(object{"work": "choose", "url": "http://" + g.addr, "documents": leaving}, &choice)

	quiet := func(s syncTimes) float64 { return s.Quiet }
	scaled := pluck(results[2], func(s syncTimes) float64 { return s.Quiet * stockShare })
	b.section(fmt.Sprintf("Subsets in Chromium, over 100 ms and 10 Mbit/s: %s open documents among %s, with %s photos of 100 KB", count(open), count(all), count(all/25)))
	b.add(figure{"Until the two-way sync is quiet", "s", pluck(results[0], quiet), "only the open ones, without photos or rules", pluck(results[1], quiet), atMost(1.5)})
	b.add(figure{"The same", "s", pluck(results[0], quiet), "stock PouchDB, direct, scaled up from " + count(all/stockShare) + " documents", scaled, atMost(1.0 / 50)})
	b.add(figure{"Documents fetched on adding a project", "", samples{choice.Fetched}, "the project's", samples{float64(added)}, atMost(1)})
	b.add(figure{"Size of IndexedDB's records once " + count(leaving) + " documents have left", "KB", samples{choice.BytesAfter / 1000},
		"before", samples{choice.BytesBefore / 1000}, atMost(0.5)})
}

// fieldJobs returns documents of 1 KB. Of each 100, 2 are open, 4 have a photo (the open ones among them), 1 is in the project small and 10 in large.
func fieldJobs(documents int) []object {
	jobs, random := prose(documents), rand.NewChaCha8([32]byte{})
	for i, job := range jobs {
		job["status"], job["project"] = "closed", "other"
		switch {
		case i%50 == 0:
			job["status"] = "open"
		case i%100 == 1:
			job["project"] = "small"
		case i%10 == 2:
			job["project"] = "large"
		}
		if i%25 == 0 {
			photo := make([]byte, 100_000)
			must(random.Read(photo))
			job["_attachments"] = object{"photo.jpg": object{"content_type": "image/jpeg", "data": photo}}
		}
	}
	return jobs
}

func fillWith(at endpoint, path string, all []object) {
	for docs := range slices.Chunk(all, 1000) {
		at.call("POST", path+"/_bulk_docs", object{"docs": docs}, nil)
	}
}
