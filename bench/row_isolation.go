package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// costlyConnections is how many requests the costly tenant keeps in progress.
const costlyConnections = 16

// costlyWork is a request that is as costly as the embedded store's limits allow, and the document that it is costly on.
type costlyWork struct {
	name, path string
	doc, query object
}

func costlyWorks() []costlyWork {
	letters := object{"text": strings.Repeat("a", 200_000)}
	anyOf := func(n int, condition object) object {
		return object{"selector": object{"$or": slices.Repeat([]object{condition}, n)}}
	}
	return []costlyWork{
		{"slow `$regex`", "/_find", letters, anyOf(1000, object{"text": object{"$regex": "[a-z]{1000}[0-9]"}})},
		{"backtracking `$regex`", "/_find", letters, anyOf(1, object{"text": object{"$regex": "^(a?){40}a{40}(?=b)"}})},
		{"10,000 comparisons of 7 MB", "/_find", object{"text": strings.Repeat("é", 3_500_000)}, anyOf(10_000, object{"text": object{"$lt": "a"}})},
		{
			"a feed's selector of 4 MB", "/_changes?filter=_selector", object{"list": slices.Repeat([]int{0}, 3_500_000)},
			anyOf(10_000, object{"list": object{"$in": slices.Repeat([]int{1}, 190)}}),
		},
		{"an endless JavaScript function", "/_design/endless/_view/v", object{}, object{}},
	}
}

// isolationRow times one tenant's reads on the embedded store, alone and beside another tenant's costly requests.
func (b *bench) isolationRow() {
	b.section(fmt.Sprintf("The embedded store: p99 of reads beside another tenant's %d costly requests", costlyConnections))
	g := b.emptyDeployment(onEmbedded).start("--self-service", "costly")
	g.as(0).call("PUT", "/"+app+"/doc", kilobyte, nil)
	read := g.as(0).request("GET", "/"+app+"/doc", nil)
	for i, work := range costlyWorks() {
		costly := g.as(i + 1)
		costly.call("PUT", "/costly", nil, nil)
		costly.call("PUT", "/costly/doc", work.doc, nil)
		costly.call("PUT", "/costly/_design/endless", object{"views": object{"v": object{"map": "function () { for (;;); }"}}, "autoupdate": false}, nil)
		request := costly.request("POST", "/costly"+work.path, must(json.Marshal(work.query)))
		results := interleave(b, b.fewRounds(), []bool{false, true}, func(busy bool) float64 {
			if !busy {
				g.awaitIdle()
				return slowReads(g.addr, read, during(2*b.window))
			}
			defer repeatUntilStopped(g.addr, request)()
			before := g.cpuTime()
			p99 := slowReads(g.addr, read, during(2*b.window))
			expect(g.cpuTime()-before > b.window/4, "%s kept the server busy for too little of the time", work.name)
			return p99
		})
		b.add(figure{work.name, "ms", results[1], "idle", results[0], atMost(20)})
	}
}

// slowReads sends a read each millisecond, and returns the 99th percentile of their times, in milliseconds.
// A read that is late counts from when it was due, so one long stall shows in all the reads that it held up.
func slowReads(addr string, request []byte, goOn func() bool) float64 {
	c := dial(addr)
	defer c.close()
	var times samples
	var late time.Duration
	for more := true; more; more = goOn() {
		took := timed(func() { expect(bytes.Contains(c.finish(c.begin(request)), []byte(`"_rev"`)), "a read failed") })
		times = append(times, milliseconds(took))
		for late = took - time.Millisecond; late > time.Millisecond; late -= time.Millisecond {
			times = append(times, milliseconds(late))
		}
		time.Sleep(time.Millisecond - took)
	}
	return times.percentile(99)
}

// during returns a condition that holds for so long from now.
func during(window time.Duration) func() bool {
	end := time.Now().Add(window)
	return func() bool { return time.Now().Before(end) }
}

// repeatUntilStopped sends a request again and again on several connections, whatever the answers. stop hangs up.
func repeatUntilStopped(addr string, request []byte) (stop func()) {
	var all sync.WaitGroup
	conns := make([]*conn, costlyConnections)
	for i := range conns {
		c := dial(addr)
		conns[i] = c
		all.Go(func() {
			// It ends with an error when its connection is closed.
			_ = try(func() {
				for {
					must(c.socket.Write(request))
					c.finish(must(http.ReadResponse(c.reader, nil)))
				}
			})
		})
	}
	return func() {
		for _, c := range conns {
			c.close()
		}
		all.Wait()
	}
}

// awaitIdle fails unless the server stops working soon after its clients have gone.
func (g *gate) awaitIdle() {
	for began := time.Now(); ; {
		before := g.cpuTime()
		if time.Sleep(100 * time.Millisecond); g.cpuTime()-before < 20*time.Millisecond {
			return
		}
		expect(time.Since(began) < 4*time.Second, "the server goes on working for clients that have hung up")
	}
}
