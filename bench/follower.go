package main

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// follower plays a PouchDB that only pulls. It stores nothing, so the server's share of its time is larger than of a real device's.
type follower struct {
	seat
	conn  *conn
	since string
	// waiting is the reply of the long-poll that is open, or nil.
	waiting *http.Response
	// checkpoint is the id of its _local document, and checkpointRev that document's revision.
	checkpoint, checkpointRev string
}

// followers connects one device of each of n users, from the first on, until the scope ends.
func (g *gate) followers(database string, first, n int) []*follower {
	all := make([]*follower, n)
	each(n, 2, func(i int) {
		all[i] = &follower{seat: seat{g.as(first + i), crowdPath(database)}, conn: dial(g.addr), since: "0", checkpoint: rand.Text()[:22] + "=="}
	})
	g.bench.cleanup(func() {
		for _, f := range all {
			f.conn.close()
		}
	})
	return all
}

func (f *follower) ask(method, subpath string, body []byte) []byte {
	return f.conn.finish(f.conn.begin(f.at.request(method, f.database+subpath, body)))
}

func (f *follower) changesPath(more string) string {
	return "/_changes?style=all_docs&since=" + url.QueryEscape(f.since) + more
}

// list reads all its changes at once, fetches no document, and returns how many there were.
func (f *follower) list() int {
	reply := f.ask("GET", f.changesPath(""), nil)
	f.since = between(reply, `"last_seq":"`)
	return bytes.Count(reply, []byte(`"changes":`))
}

// wait opens a long-poll at the end of the changes, in place of any that is open.
func (f *follower) wait() {
	if f.waiting != nil {
		f.conn.close()
		f.conn = dial(f.at.addr)
	}
	f.since = f.sequence()
	f.waiting = f.conn.begin(f.at.request("GET", f.database+f.changesPath("&feed=longpoll&heartbeat=10000&limit=100"), nil))
}

func waitAll(all []*follower) { each(len(all), 16, func(i int) { all[i].wait() }) }

// pull fetches n documents in batches of 100, with a checkpoint between two batches. It returns how many of them are deleted.
func (f *follower) pull(n int) (deleted int) {
	for n > 0 {
		if f.waiting == nil {
			f.waiting = f.conn.begin(f.at.request("GET", f.database+f.changesPath("&feed=longpoll&heartbeat=10000&limit=100"), nil))
		}
		var page struct {
			Results []struct {
				ID      string
				Deleted bool
				Changes []struct{ Rev string }
			}
			LastSeq string `json:"last_seq"`
		}
		// Heartbeats would keep a reply that never comes open for ever.
		check(f.conn.socket.SetDeadline(time.Now().Add(patience / 4)))
		check(json.Unmarshal(f.conn.finish(f.waiting), &page))
		f.waiting, f.since, n = nil, page.LastSeq, n-len(page.Results)
		var asked []string
		for _, row := range page.Results {
			for _, change := range row.Changes {
				asked = append(asked, fmt.Sprintf(`{"id":%q,"rev":%q}`, row.ID, change.Rev))
			}
			if row.Deleted {
				deleted++
			}
		}
		reply := f.ask("POST", "/_bulk_get?revs=true&latest=true", []byte(`{"docs":[`+strings.Join(asked, ",")+"]}"))
		expect(bytes.Count(reply, []byte(`{"ok":`)) >= len(asked), "_bulk_get left revisions out: %.300s", reply)
		if n > 0 {
			f.saveCheckpoint()
		}
	}
	expect(n == 0, "a device got %d documents too many", -n)
	return deleted
}

func (f *follower) saveCheckpoint() {
	path, doc := "/_local/"+url.QueryEscape(f.checkpoint), object{"last_seq": f.since}
	if f.checkpointRev != "" {
		f.ask("GET", path, nil)
		doc["_rev"] = f.checkpointRev
	}
	f.checkpointRev = between(f.ask("PUT", path, must(json.Marshal(doc))), `"rev":"`)
}

// deliverTo returns the milliseconds from the start of write until each waiting device has pulled n documents.
func deliverTo(devices []*follower, n int, write func()) float64 {
	return milliseconds(timed(func() {
		each(1+len(devices), 1+len(devices), func(i int) {
			if i == len(devices) {
				write()
			} else {
				devices[i].pull(n)
			}
		})
	}))
}
