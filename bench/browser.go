package main

import (
	"bytes"
	"cmp"
	_ "embed"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"time"
)

//go:embed in_browser.mjs
var browserScript string

// syncTimes is what in_browser.mjs measures of a sync. The times are in seconds.
type syncTimes struct{ Arrived, Quiet, Requests float64 }

// browser runs in_browser.mjs on an empty page of another origin than the servers'.
type browser struct {
	bench          *bench
	chromium, page string
}

// newBrowser returns nil, and leaves the row out, on a machine without what it needs.
func (b *bench) newBrowser(row string) *browser {
	chromium, err := exec.LookPath(cmp.Or(os.Getenv("COUCHGATE_TEST_CHROMIUM"), "chromium"))
	if err != nil || exec.Command("node", "-e", "require.resolve('playwright-core')").Run() != nil {
		b.leaveOut("the row %q, which needs Chromium, Node.js and `npm ci`", row)
		return nil
	}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html>") }))
	b.cleanup(page.Close)
	return &browser{b, chromium, page.URL}
}

// run does a job as the first user, on a new device.
func (br *browser) run(job object, result any) {
	b := br.bench
	job["chromium"], job["page"], job["token"], job["tenant"] = br.chromium, br.page, b.token(sub(0), 0), personal(0)
	job["profile"] = must(os.MkdirTemp(b.dir, "chromium"))
	// Given as text, the script finds its packages from the working folder.
	node := exec.CommandContext(b.ctx, "node", "--input-type=module", "--eval", browserScript)
	node.Stdin, node.Stderr = bytes.NewReader(must(json.Marshal(job))), os.Stderr
	check(json.Unmarshal(must(node.Output()), result))
}

// slowDeployment opens CouchDB, and a couchgate before it, to the browser's page. It also returns the link to reach them by.
func (b *bench) slowDeployment(br *browser, flags ...string) (*gate, *link) {
	for name, value := range map[string]string{
		"chttpd/enable_cors": "true", "cors/origins": br.page, "cors/credentials": "true", "cors/headers": "accept, authorization, content-type",
	} {
		b.configure(name, value)
	}
	b.acceptTokens()
	g := b.emptyDeployment(onCouchDB).start(append(flags, "--app", "*", "--cors-origin", br.page)...)
	return g, &link{roundTrip: 100 * time.Millisecond, bitsPerSecond: 10_000_000}
}
