package main

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

//go:embed sync.mjs
var syncScript string

// pouchRow has stock PouchDB push documents to a new database, and pull them to a second device.
func (b *bench) pouchRow() {
	if exec.Command("node", "-e", "require.resolve('pouchdb')").Run() != nil {
		b.leaveOut("the row \"pouchdb\", which needs Node.js and `npm ci`")
		return
	}
	g := b.deployment(onCouchDB, b.active).start("--app", "*")
	bare, _ := b.startBareProxy()
	databases := 0
	type seconds struct{ Push, Pull float64 }
	sync := func(addr string) (took seconds) {
		databases++
		name := fmt.Sprintf("sync%d", databases)
		at, path := g.as(0), "/t/"+string(personal(0))+"/"+name
		if addr != g.addr {
			at, path = endpoint{addr, b.couch.member().headers}, "/"+b.prefix+"-"+name
			b.couch.admin.call("PUT", path+"?q=1", nil, nil)
			b.couch.admit(path)
		}
		at.call("GET", path, nil, nil)
		header, value, _ := strings.Cut(at.headers[0], ": ")
		// Given as text, the script finds its packages from the working folder.
		node := exec.CommandContext(b.ctx, "node", "--input-type=module", "--eval", syncScript)
		node.Stdin = bytes.NewReader(must(json.Marshal(object{
			"url": "http://" + at.addr + path, "header": header, "value": value, "documents": b.documents, "template": json.RawMessage(kilobyte),
		})))
		node.Stderr = os.Stderr
		check(json.Unmarshal(must(node.Output()), &took))
		return took
	}
	results := interleave(b, b.rounds, []string{g.addr, b.couch.admin.addr, bare}, sync)

	b.section("PouchDB: " + count(b.documents) + " documents of 1 KB")
	for _, work := range []struct {
		name string
		rate func(seconds) float64
	}{
		{"Push", func(s seconds) float64 { return float64(b.documents) / s.Push }},
		{"Pull", func(s seconds) float64 { return float64(b.documents) / s.Pull }},
	} {
		b.add(figure{work.name, "documents/s", pluck(results[0], work.rate), "direct", pluck(results[1], work.rate), atLeast(0.9)})
		b.add(figure{work.name, "documents/s", pluck(results[0], work.rate), "bare ReverseProxy", pluck(results[2], work.rate), nil})
	}
}
