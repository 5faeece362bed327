package main

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/url"
	"time"

	"couchgate/internal/ident"
)

// settling lets servers finish with the devices that have just connected.
const settling = 300 * time.Millisecond

const oneDevice = "1 device (the median write)"

// wakeRow times one write's way to waiting devices, from when it is sent.
func (b *bench) wakeRow() {
	g := b.deployment(onCouchDB, b.active).start()
	g.prepare(0)
	b.section("One write to waiting devices, 99th percentile of the devices")
	p99 := func(delays samples) float64 { return delays.percentile(99) }
	var curves [2][]point
	for _, devices := range []int{1, b.devices / 100, b.devices / 10, b.devices * 4 / 10, b.devices} {
		var ours, direct samples
		if devices == 1 {
			ours, direct = b.wakeOne(g)
		} else {
			results := interleave(b, b.fewRounds(), [][]seat{g.seats(devices, false, false), g.seats(devices, true, false)}, b.wakeMany)
			ours, direct = pluck(results[0], p99), pluck(results[1], p99)
		}
		f := figure{count(devices) + " devices", "ms", ours, "direct", direct, nil}
		switch devices {
		case 1:
			f.work, f.target = oneDevice, atMost(1.5)
		case b.devices:
			f.target = atMost(0.25)
		}
		b.add(f)
		curves[0], curves[1] = append(curves[0], point{devices, ours}), append(curves[1], point{devices, direct})
	}
	writeChart(b.chart, curves[0], curves[1])
}

func (b *bench) wakeMany(seats []seat) (delays samples) {
	check(b.scoped(func() {
		f := b.newFleet(seats)
		f.wait()
		time.Sleep(settling)
		delays = f.wake()
	}))
	return delays
}

// wakeOne also times the least that a proxy can take if it holds no connection for the device: the write, and then a read.
func (b *bench) wakeOne(g *gate) (ours, direct samples) {
	// Long enough that no write profits from the last one's look at the registry.
	const pause = settling / 4
	waiting := func(f *fleet) func() float64 {
		return func() float64 {
			f.wait()
			time.Sleep(pause)
			return f.wake()[0]
		}
	}
	seats := g.seats(1, true, false)
	asking := func() float64 {
		s, id := seats[0], rand.Text()
		query := "/_changes?style=all_docs&limit=100&since=" + url.QueryEscape(s.sequence())
		time.Sleep(pause)
		var changes json.RawMessage
		took := timed(func() {
			s.at.call("PUT", s.database+"/"+id, kilobyte, nil)
			s.at.call("GET", s.database+query, nil, &changes)
		})
		expect(bytes.Contains(changes, []byte(id)), "the changes lack the write")
		return milliseconds(took)
	}
	contenders := []func() float64{waiting(b.newFleet(g.seats(1, false, false))), waiting(b.newFleet(seats)), asking}
	results := interleave(b, 3*b.rounds, contenders, func(once func() float64) float64 {
		var delays samples
		for began := time.Now(); time.Since(began) < b.window; {
			delays = append(delays, once())
		}
		return delays.median()
	})
	b.add(figure{oneDevice, "ms", results[0], "direct, a write and then a read", results[2], nil})
	return results[0], results[1]
}

// idleRow measures what a waiting device costs.
func (b *bench) idleRow() {
	d := b.deployment(onCouchDB, b.active)
	check(b.scoped(func() { d.start().prepare(b.active) }))
	b.section(count(b.devices) + " idle devices")
	type cost struct{ kib, connections float64 }
	measure := func(direct, spread bool) (c cost) {
		check(b.scoped(func() {
			// A new instance each time: its memory is unused, and its caches are cold when the devices all connect.
			counted := b.countConnectionsTo(b.couch.admin.addr)
			g := d.start("--couchdb-url", "http://"+counted.addr)
			f, memory := b.newFleet(g.seats(b.devices, direct, spread)), g.residentKiB
			if direct {
				memory = b.couch.memoryKiB
			}
			before := memory()
			if f.wait(); !direct {
				// The garbage of ordinary use counts too.
				f.wake()
				f.wait()
			}
			time.Sleep(settling)
			c = cost{(memory() - before) / float64(b.devices), float64(counted.add(0))}
			f.wake() // CouchDB would not notice devices that merely hang up.
		}))
		time.Sleep(settling)
		return c
	}
	for _, spread := range []bool{false, true} {
		results := interleave(b, min(b.rounds, 2), []bool{false, true}, func(direct bool) cost { return measure(direct, spread) })
		where := "On one tenant"
		if spread {
			where = "Over " + count(b.active) + " tenants"
		}
		kib := func(c cost) float64 { return c.kib }
		b.add(figure{work: where + ": connections to CouchDB at the peak", ours: pluck(results[0], func(c cost) float64 { return c.connections }), target: atMost(64)})
		b.add(figure{where + ": memory for each", "KiB", pluck(results[0], kib), "direct", pluck(results[1], kib), atMost(0.6)})
	}
}

// removalRow times how long a removed member's feed stays open, on an instance other than the one that removed them.
func (b *bench) removalRow() {
	b.section("A member is removed")
	for _, kind := range b.stores() {
		d := b.deployment(kind, b.active)
		first, second := d.start(), d.start()
		admin, member := first.asDevice(adminSub, 0), second.as(1)
		membership := fmt.Sprintf("/__tenants/%s/members/%s", crowd, userID(1))
		var delays samples
		for range 2 * b.rounds {
			poll("the member is in", func() bool { return try(func() { member.call("GET", tenantPath(crowd), nil, nil) }) == nil })
			device := dial(second.addr)
			b.cleanup(device.close)
			feed := device.begin(member.request("GET", tenantPath(crowd)+"/_changes?feed=longpoll&since=now&heartbeat=true", nil))
			delays = append(delays, milliseconds(timed(func() {
				admin.call("DELETE", membership, nil, nil)
				expect(bytes.Contains(device.finish(feed), []byte("last_seq")), "the feed did not end in good order")
			})))
			admin.call("PUT", membership, object{"role": ident.Member}, nil)
		}
		b.add(figure{work: fmt.Sprintf("Their feed on a second instance ends, %s", kind), unit: "ms", ours: delays, target: atMost(1000)})
	}
}
