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
	if !b.hasPouchDB("pouchdb") {
		return
	}
	g := b.deployment(onCouchDB, b.active).start("--app", "*")
	bare, _ := b.startBareProxy()
	contenders, databases := []string{g.addr, b.couch.admin.addr, bare}, 0
	gates := map[string]*gate{g.addr: g}
	if b.earlier != "" {
		d := b.emptyDeployment(onCouchDB)
		d.binary = b.earlier
		earlier := d.startAnyApp()
		contenders, gates[earlier.addr] = append(contenders, earlier.addr), earlier
	}
	sync := func(addr string) syncSeconds {
		databases++
		name := fmt.Sprintf("sync%d", databases)
		at, path := endpoint{addr, b.couch.member().headers}, "/"+b.prefix+"-"+name
		if gates[addr] != nil {
			at, path = gates[addr].as(0), "/t/"+string(personal(0))+"/"+name
		} else {
			b.couch.admin.call("PUT", path+"?q=1", nil, nil)
			b.couch.admit(path)
		}
		return b.timePouchDB(at, path, b.documents, kilobyte, "push", "pull")
	}
	results := interleave(b, b.rounds, contenders, sync)

	b.section("PouchDB: " + count(b.documents) + " documents of 1 KB")
	for _, work := range []struct {
		name string
		rate func(syncSeconds) float64
	}{
		{"Push", func(s syncSeconds) float64 { return float64(b.documents) / s.Push }},
		{"Pull", func(s syncSeconds) float64 { return float64(b.documents) / s.Pull }},
	} {
		b.add(figure{work.name, "documents/s", pluck(results[0], work.rate), "direct", pluck(results[1], work.rate), atLeast(0.9)})
		b.add(figure{work.name, "documents/s", pluck(results[0], work.rate), "bare ReverseProxy", pluck(results[2], work.rate), nil})
		if b.earlier != "" {
			b.add(figure{work.name, "documents/s", pluck(results[0], work.rate), earlierName, pluck(results[3], work.rate), atLeast(0.9)})
		}
	}
}

func (b *bench) hasPouchDB(row string) bool {
	found := exec.Command("node", "-e", "require.resolve('pouchdb')").Run() == nil
	if !found {
		b.leaveOut("the row %q, which needs Node.js and `npm ci`", row)
	}
	return found
}

type syncSeconds struct {
	Push, Edit, Clash, Pull float64
	// Merged counts the documents that have both changes after the clash.
	Merged int
}

// timePouchDB has stock PouchDB "push" that many documents like the template, "pull" that many to a new device, or both.
// After a push, "edit" pushes a change to each, and "clash" another, after the server's copy has changed in another field.
func (b *bench) timePouchDB(at endpoint, path string, documents int, template json.RawMessage, directions ...string) (took syncSeconds) {
	if template != nil {
		at.call("GET", path, nil, nil) // Creating the database is no part of a push.
	}
	header, value, _ := strings.Cut(at.headers[0], ": ")
	// Given as text, the script finds its packages from the working folder.
	node := exec.CommandContext(b.ctx, "node", "--input-type=module", "--eval", syncScript)
	node.Stdin = bytes.NewReader(must(json.Marshal(object{
		"url": "http://" + at.addr + path, "header": header, "value": value, "documents": documents, "template": template, "directions": directions,
	})))
	node.Stderr = os.Stderr
	check(json.Unmarshal(must(node.Output()), &took))
	return took
}
