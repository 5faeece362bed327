package main

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// syncingDevice plays what a PouchDB in a live two-way sync sends when another device has written a document.
//
// It has one connection, so that ten thousand fit the usual limit on open files. So it sends one request after
// another, and opens its next long-poll last. PouchDB opens that first, and runs its pull and its push side by side.
type syncingDevice struct {
	seat
	conn *conn
	// checkpoints are the ids of the pull's and the push's.
	checkpoints [2]string
	// limit is that of its long-polls. PouchDB counts it down from 100 with each change, so devices differ.
	limit int
	// played, unless nil, collects the requests.
	played *[]string

	heard, holds, saved time.Time
	failure             error
}

func (d *syncingDevice) request(method, subpath string, body []byte) []byte {
	if d.played != nil {
		*d.played = append(*d.played, method+" "+subpath)
	}
	return d.at.request(method, d.database+subpath, body)
}

func (d *syncingDevice) ask(method, subpath string, body []byte, marker string) []byte {
	resp := d.conn.begin(d.request(method, subpath, body))
	reply := d.conn.finish(resp)
	if resp.Header.Get("Content-Encoding") == "gzip" {
		reply = must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(reply)))))
	}
	if !bytes.Contains(reply, []byte(marker)) {
		expect(false, "%s %s answered without %s: %.300s", method, subpath, marker, reply)
	}
	return reply
}

func (d *syncingDevice) longpoll(since string) []byte {
	return d.request("GET", "/_changes?style=all_docs&feed=longpoll&heartbeat=10000&since="+url.QueryEscape(since)+"&limit="+strconv.Itoa(d.limit), nil)
}

// between cuts a string's value out of JSON. The load shares the cores with what it measures, so it does not decode.
func between(text []byte, opening string) string {
	_, after, found := bytes.Cut(text, []byte(opening))
	value, _, _ := bytes.Cut(after, []byte(`"`))
	expect(found, "a reply has no %s", opening)
	return string(value)
}

// receive goes from the end of a long-poll that told of the document id to the start of the next.
func (d *syncingDevice) receive(changes []byte, id string) {
	d.heard = time.Now()
	expect(between(changes, `"id":"`) == id, "a device's long-poll ended without the write")
	rev, seq := between(changes, `"rev":"`), between(changes, `"last_seq":"`)
	d.ask("POST", "/_bulk_get?revs=true&latest=true", fmt.Appendf(nil, `{"docs":[{"id":%q,"rev":%q}]}`, id, rev), "lorem ipsum")
	d.holds = time.Now()
	d.ask("GET", "/", nil, "update_seq")
	d.saveCheckpoint(d.checkpoints[0], `"`+seq+`"`)
	d.ask("POST", "/_revs_diff", fmt.Appendf(nil, `{%q:[%q]}`, id, rev), "{}")
	d.saveCheckpoint(d.checkpoints[1], "1")
	d.saved = time.Now()
	d.conn.begin(d.longpoll(seq))
}

func (d *syncingDevice) saveCheckpoint(id, seq string) {
	path := "/_local/" + url.QueryEscape(id)
	d.ask("PUT", path, checkpoint(id, between(d.ask("GET", path, nil, id), `"_rev":"`), seq), `"ok":true`)
}

func checkpoint(id, rev, seq string) []byte {
	const session = "8d3a4c1e-52b7-4f0a-9c6d-1b2e3f4a5b6c"
	return fmt.Appendf(nil, `{"_id":"_local/%s","_rev":%q,"session_id":%q,"history":[{"last_seq":%s,"session_id":%[3]q}],"replicator":"pouchdb","version":1,"last_seq":%[4]s}`,
		id, rev, session, seq)
}

// delivery is how long one write took, in milliseconds, until 99% of the devices had heard of it, until 99%
// held the document, and until all had saved their checkpoints. A device whose request fails
// counts with the moment of that failure, which flatters its server, so failures are reported beside the times.
type delivery struct{ heard, holds, saved, failed float64 }

// syncingFleet is devices that have synced before, and the first of them on each database.
type syncingFleet struct {
	devices []*syncingDevice
	writers []seat
	// ruled says that sequences and checkpoints hold only for the user who got them.
	ruled bool
}

func newSyncingFleet(seats []seat, ruled bool) *syncingFleet {
	f, stored := &syncingFleet{ruled: ruled}, map[string][]json.RawMessage{}
	for i, s := range seats {
		d := &syncingDevice{seat: seat{s.at.with("Accept-Encoding: gzip,deflate"), s.database}, limit: 100 - i%100}
		if stored[s.database] == nil {
			f.writers = append(f.writers, s)
		}
		for n := range d.checkpoints {
			digest := sha256.Sum256(fmt.Append(nil, i, n))
			d.checkpoints[n] = base64.URLEncoding.EncodeToString(digest[:16])
			stored[s.database] = append(stored[s.database], checkpoint(d.checkpoints[n], "0-1", "0"))
		}
		f.devices = append(f.devices, d)
	}
	if ruled {
		each(len(f.devices), connecting, func(i int) {
			d := f.devices[i]
			for _, id := range d.checkpoints {
				d.at.call("PUT", d.database+"/_local/"+url.QueryEscape(id), object{"last_seq": 0}, nil)
			}
		})
		return f
	}
	each(len(f.writers), 4, func(i int) {
		for docs := range slices.Chunk(stored[f.writers[i].database], 1000) {
			f.writers[i].at.call("POST", f.writers[i].database+"/_bulk_docs", object{"docs": docs}, nil)
		}
	})
	return f
}

func (f *syncingFleet) writeToEach(id string) {
	each(len(f.writers), 8, func(i int) { f.writers[i].at.call("PUT", f.writers[i].database+"/"+id, kilobyte, nil) })
}

// deliver connects the devices, writes once to each database, and times the devices from when the first write is sent.
func (f *syncingFleet) deliver(settle time.Duration) delivery {
	var sequences sync.Map
	each(len(f.writers), 8, func(i int) { sequences.Store(f.writers[i].database, f.writers[i].sequence()) })
	id := rand.Text()
	var finished sync.WaitGroup
	defer func() {
		for _, d := range f.devices {
			if d.conn != nil {
				d.conn.close()
			}
		}
	}()
	each(len(f.devices), connecting, func(i int) {
		d := f.devices[i]
		since, _ := sequences.Load(d.database)
		if f.ruled {
			since = seat{endpoint{d.at.addr, d.at.headers[:1]}, d.database}.sequence()
		}
		d.conn, d.heard, d.holds, d.saved = dial(d.at.addr), time.Time{}, time.Time{}, time.Time{}
		waiting := d.conn.begin(d.longpoll(since.(string)))
		finished.Go(func() {
			d.failure = try(func() { d.receive(d.conn.finish(waiting), id) })
			now := time.Now()
			d.heard, d.holds, d.saved = cmp.Or(d.heard, now), cmp.Or(d.holds, now), cmp.Or(d.saved, now)
		})
	})
	time.Sleep(settle)
	began := time.Now()
	f.writeToEach(id)
	finished.Wait()

	// CouchDB would not notice devices that merely hang up, so their last long-polls are ended with a write.
	// A CouchDB that has failed devices is still working off their requests. The next round must wait for that too.
	overloaded := slices.ContainsFunc(f.devices, func(d *syncingDevice) bool { return d.failure != nil })
	for attempt := 1; ; attempt++ {
		err := try(func() { f.writeToEach(rand.Text()) })
		if err == nil || !overloaded || attempt == 10 {
			check(err)
			break
		}
	}
	var result delivery
	for _, d := range f.devices {
		if d.failure == nil {
			poll := must(d.conn.reader.ReadSlice(']'))
			expect(strings.Contains(string(poll), `"seq"`), "a device's next long-poll missed a write")
		} else if result.failed++; result.failed == 1 {
			log.Printf("a device failed: %v", d.failure)
		}
	}
	percentile := func(p int, at func(*syncingDevice) time.Time) float64 {
		return samples(pluck(f.devices, func(d *syncingDevice) float64 { return milliseconds(at(d).Sub(began)) })).percentile(p)
	}
	result.heard = percentile(99, func(d *syncingDevice) time.Time { return d.heard })
	result.holds = percentile(99, func(d *syncingDevice) time.Time { return d.holds })
	result.saved = percentile(100, func(d *syncingDevice) time.Time { return d.saved })
	return result
}
