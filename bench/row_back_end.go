package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// webhookReceiver notes when each document's event arrives.
type webhookReceiver struct {
	arrivals sync.Map
	count    atomic.Int64
}

func (r *webhookReceiver) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	var event struct {
		DocID string `json:"doc_id"`
	}
	if json.NewDecoder(request.Body).Decode(&event) == nil && strings.HasPrefix(event.DocID, "timed") {
		r.arrivals.LoadOrStore(event.DocID, time.Now())
	}
	r.count.Add(1)
	w.WriteHeader(http.StatusNoContent)
}

// writeWithWebhook measures how soon a webhook hears of a write, and what having one costs the writers.
func (b *bench) writeWithWebhook(kind storeKind) {
	receiver := new(webhookReceiver)
	server := httptest.NewServer(receiver)
	b.cleanup(server.Close)
	settings := filepath.Join(b.dir, "webhooks.yaml")
	check(os.WriteFile(settings, fmt.Appendf(nil, "webhooks: [{url: %q, secret: whsec_%s, types: document.changed}]", server.URL, strings.Repeat("A", 32)), 0o600))
	tenants := max(b.active/10, 10)
	with, without := b.ownDeployment(kind, b.active).start("--config", settings), b.ownDeployment(kind, b.active).start()
	with.prepare(tenants)
	without.prepare(tenants)
	// A new webhook is sent nothing from before the event log has read what exists.
	poll("the webhook has begun", func() bool {
		with.as(0).call("POST", tenantPath(personal(0)), object{}, nil)
		return receiver.count.Load() > 0
	})

	var p50, p99 samples
	for round := range b.fewRounds() {
		delays := with.timeWebhooks(receiver, tenants, round)
		p50, p99 = append(p50, delays.median()), append(p99, delays.percentile(99))
	}
	name := fmt.Sprintf("From a write to its webhook, 100 writes a second over %d tenants, %s", tenants, kind)
	b.add(figure{work: name + ": median", unit: "ms", ours: p50})
	b.add(figure{work: name + ": p99", unit: "ms", ours: p99, target: atMost(1000)})

	var catchUp samples
	rates := interleave(b, max(b.rounds, 2), []*gate{with, without}, func(g *gate) float64 {
		writes := load{name: "writes", addr: g.addr, connections: 32, marker: `"ok":true`}
		for i := range tenants {
			writes.requests = append(writes.requests, g.as(i).request("POST", tenantPath(personal(i)), kilobyte))
		}
		// The lead-in lets the deliveries begin, so that they compete with the writes that are counted.
		writes.run(b.window)
		rate := writes.run(b.window).perSecond
		// What is left to deliver must not fall on the other contender's turn.
		if g == with {
			catchUp = append(catchUp, milliseconds(timed(func() { g.awaitWebhooks(receiver, tenants) })))
		}
		return rate
	})
	b.add(figure{fmt.Sprintf("1 KB writes at full speed with a webhook, %s", kind), "/s", rates[0], "none", rates[1], atLeast(0.8)})
	b.add(figure{work: fmt.Sprintf("From the last of them until all are delivered, %s", kind), unit: "ms", ours: catchUp})
}

// ownDeployment is deployment for a row that turns the event log on, which must not burden the other rows.
func (b *bench) ownDeployment(kind storeKind, users int) *benchStore {
	d := b.emptyDeployment(kind)
	d.users = users
	d.withRegistry(d.seed)
	return d
}

// timeWebhooks writes at a steady pace, and returns the milliseconds from sending each write until its event arrived.
func (g *gate) timeWebhooks(receiver *webhookReceiver, tenants, round int) samples {
	const pause = 10 * time.Millisecond
	delays, began := make(samples, 3*g.bench.window/pause), time.Now()
	each(len(delays), len(delays), func(i int) {
		time.Sleep(time.Until(began.Add(time.Duration(i) * pause)))
		id, sent := fmt.Sprint("timed-", round, "-", i), time.Now()
		g.as(i%tenants).call("PUT", tenantPath(personal(i%tenants))+"/"+id, kilobyte, nil)
		delays[i] = milliseconds(receiver.await(id).Sub(sent))
	})
	return delays
}

func (r *webhookReceiver) await(id string) time.Time {
	var at any
	poll("the event of "+id+" arrives", func() (found bool) { at, found = r.arrivals.Load(id); return found })
	return at.(time.Time)
}

// awaitWebhooks returns once all earlier writes are delivered. Events are in order within a database, so one more write to each shows that.
func (g *gate) awaitWebhooks(receiver *webhookReceiver, tenants int) {
	id := func(i int) string { return fmt.Sprint("timed-last-", i, "-") }
	mark := strconv.FormatInt(receiver.count.Load(), 10)
	each(tenants, 8, func(i int) { g.as(i).call("PUT", tenantPath(personal(i))+"/"+id(i)+mark, object{}, nil) })
	for i := range tenants {
		receiver.await(id(i) + mark)
	}
}

// backEnd is an instance whose tenants each have a database, and an API key for it.
type backEnd struct {
	*gate
	key endpoint
}

// documentsPerTenant makes the reply of /__all far larger than the memory that it may take.
const documentsPerTenant = 5

func (b *bench) newBackEnd(kind storeKind, tenants int) backEnd {
	log.Printf("giving %s tenants a database on %s", count(tenants), kind)
	d := b.ownDeployment(kind, tenants)
	docs := fmt.Appendf(nil, `{"docs":[%s%s]}`, bytes.Repeat(append(bytes.Clone(kilobyte), ','), documentsPerTenant-1), kilobyte)
	// The writes fill an instance's caches, and a larger heap grows further between two collections. So another is measured.
	check(b.scoped(func() {
		writer := d.start().newKey("DATA_WRITE")
		each(tenants, 8, func(i int) { writer.call("POST", tenantPath(personal(i))+"/_bulk_docs", docs, nil) })
	}))
	g := d.start()
	return backEnd{g, g.newKey("DATA_READ", "EVENT_READ")}
}

func (g *gate) newKey(permissions ...string) endpoint {
	create := exec.CommandContext(g.bench.ctx, g.bench.binary, "apikey", "create", "--name", "bench", "--permission", strings.Join(permissions, ","))
	create.Env = g.environment()
	return endpoint{addr: g.addr}.with("X-API-Key: " + strings.TrimSpace(string(must(create.Output()))))
}

// followEvents keeps a long-poll open at the end of the log, once the log has recorded all that exists.
func (e backEnd) followEvents() {
	var end struct {
		LastSeq string `json:"last_seq"`
	}
	pollFor(20*time.Minute, "the event log is ready", func() bool { return try(func() { e.key.call("GET", "/__events?since=now", nil, &end) }) == nil })
	pollFor(20*time.Minute, "the recorder is idle", func() bool {
		before := e.storeRequests()
		time.Sleep(2 * time.Second)
		return e.storeRequests()-before < 15
	})
	ctx, stop := context.WithCancel(e.bench.ctx)
	e.bench.cleanup(stop)
	go func() {
		for ctx.Err() == nil && try(func() { e.key.call("GET", "/__events?feed=longpoll&since="+end.LastSeq, nil, &end) }) == nil {
		}
	}()
}

func (e backEnd) findInAll() {
	resp := e.key.send("POST", "/__all/"+app+"/_find", strings.NewReader(`{"selector":{"kind":"note"}}`))
	defer resp.Body.Close()
	var last []byte
	lines := bufio.NewScanner(resp.Body)
	for lines.Scan() {
		last = append(last[:0], lines.Bytes()...)
	}
	check(lines.Err())
	want := fmt.Sprintf(`{"count":%d,"failed":[],"failed_count":0}`, e.users*documentsPerTenant)
	expect(string(last) == want, "/__all ended with %.300s", last)
}

// largestHeapMiB samples the Go heap during work. Resident memory also holds the embedded store's page caches.
func (g *gate) largestHeapMiB(work func()) (largest float64) {
	var ended atomic.Bool
	each(2, 2, func(i int) {
		if i == 0 {
			defer ended.Store(true)
			work()
			return
		}
		for more := true; more; time.Sleep(10 * time.Millisecond) {
			more = !ended.Load()
			largest = max(largest, g.metric("go_memstats_heap_alloc_bytes")/(1<<20))
		}
	})
	return largest
}

// allTenantsRow compares an idle event feed, and a query over all tenants, at two sizes a factor of ten apart.
func (b *bench) allTenantsRow() {
	b.section("Events and queries over all tenants")
	for _, kind := range b.stores() {
		check(b.scoped(func() {
			sizes := []backEnd{b.newBackEnd(kind, 10*b.active), b.newBackEnd(kind, b.active)}
			large, small := count(10*b.active), count(b.active)
			for _, e := range sizes {
				e.followEvents()
			}
			// The recorder checks some databases every 10 s, so a shorter look would catch that only sometimes.
			const look = 10 * time.Second
			var requests, kib [2]samples
			for range min(b.rounds, 2) {
				each(len(sizes), len(sizes), func(i int) {
					sent, allocated := sizes[i].storeRequests(), sizes[i].allocatedKiB()
					time.Sleep(look)
					kib[i] = append(kib[i], (sizes[i].allocatedKiB()-allocated)/look.Seconds())
					requests[i] = append(requests[i], (sizes[i].storeRequests()-sent)/look.Seconds())
				})
			}
			const aboutTheSame = 1.2
			name := fmt.Sprintf("An idle event feed, %s tenants, %s", large, kind)
			b.add(figure{name + ": requests to the store", "/s", requests[0], small, requests[1], atMost(aboutTheSame)})
			b.add(figure{name + ": allocated", "KiB/s", kib[0], small, kib[1], atMost(aboutTheSame)})

			times := interleave(b, b.fewRounds(), sizes, func(e backEnd) float64 { return milliseconds(timed(e.findInAll)) })
			heaps := interleave(b, b.fewRounds(), sizes, func(e backEnd) float64 { return e.largestHeapMiB(e.findInAll) })
			name = fmt.Sprintf("`/__all` over %s tenants with %d KB each, %s", large, documentsPerTenant, kind)
			b.add(figure{name, "ms", times[0], small, times[1], atMost(aboutTenfold)})
			b.add(figure{name + ": largest heap", "MiB", heaps[0], small, heaps[1], atMost(1.5)})
		}))
	}
}
