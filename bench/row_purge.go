package main

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// purgeRow times one tenant's writes on the embedded store while another user is purged, and looks for what is left of that user.
func (b *bench) purgeRow() {
	const tenants, batch = 10, 500
	b.section(fmt.Sprintf("The embedded store: purging a user from %d MiB", b.storeMiB))
	g := b.emptyDeployment(onEmbedded).start()
	root, rounds := g.asDevice(adminSub, 0), b.fewRounds()
	name := func(user int) string { return "name-of-" + sub(user) }
	for user := range rounds {
		g.as(user).call("PUT", "/__users/me", object{"name": name(user)}, nil)
	}
	log.Printf("writing %d MiB", b.storeMiB)
	for n := 0; g.fileSize() < int64(b.storeMiB)<<20; n++ {
		// The users who are purged have their documents all over the file, between those of others.
		user := n % (tenants + rounds)
		doc := slices.Concat([]byte(`{"by":"`+name(user)+`",`), kilobyte[1:])
		g.as(user).call("POST", "/"+app+"/_bulk_docs", bulkOf(doc, batch), nil)
	}

	write := g.as(rounds).request("POST", "/"+app, kilobyte)
	var idle, longest, took samples
	for user := range rounds {
		root.call("DELETE", "/__users/"+sub(user), nil, nil)
		expect(g.filesHold(name(user)), "the name is not in the files even before the purge")
		idle = append(idle, longestWrite(g.addr, write, func() { time.Sleep(2 * b.window) }))
		longest = append(longest, longestWrite(g.addr, write, func() {
			took = append(took, timed(func() { root.call("POST", "/__users/"+sub(user)+"/purge", nil, nil) }).Seconds())
		}))
		expect(!g.filesHold(name(user)), "the purged user's name is still in the files")
	}
	b.add(figure{work: "Another tenant's slowest write during the purge", unit: "ms", ours: longest, target: atMost(200)})
	b.add(figure{work: "Its slowest write without a purge", unit: "ms", ours: idle})
	b.add(figure{work: "The purge", unit: "s", ours: took})
}

// longestWrite repeats a write while work runs, and returns the longest that one took, in milliseconds.
func longestWrite(addr string, request []byte, work func()) float64 {
	c, done := dial(addr), make(chan error, 1)
	defer c.close()
	go func() { done <- try(work) }()
	var longest time.Duration
	for {
		longest = max(longest, timed(func() { expect(bytes.Contains(c.finish(c.begin(request)), []byte(`"ok":true`)), "a write failed") }))
		select {
		case err := <-done:
			check(err)
			return milliseconds(longest)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (d *benchStore) files() []string {
	return must(filepath.Glob(filepath.Join(d.settings.DataDir, "*")))
}

func (d *benchStore) fileSize() int64 {
	return must(os.Stat(filepath.Join(d.settings.DataDir, "couchgate.db"))).Size()
}

func (d *benchStore) filesHold(text string) bool {
	return slices.ContainsFunc(d.files(), func(path string) bool { return bytes.Contains(must(os.ReadFile(path)), []byte(text)) })
}
