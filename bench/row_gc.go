package main

import "time"

// gcRow shows what couchgate gains by tuning the garbage collector, against an instance on which GOGC turns that off.
func (b *bench) gcRow() {
	d := b.deployment(onEmbedded, b.active)
	tuned, fixed := []string(nil), []string{"GOGC=100"}
	b.section("Tuning the garbage collector, on the embedded store")

	kib := interleave(b, min(b.rounds, 2), [][]string{tuned, fixed}, func(env []string) (perDevice float64) {
		check(b.scoped(func() {
			g := d.startWith(env)
			g.prepare(0)
			f, before := b.newFleet(g.seats(b.devices, false, false)), g.residentKiB()
			// Devices make garbage each time that they are woken and come back.
			for range 3 {
				f.wait()
				time.Sleep(settling)
				f.wake()
			}
			f.wait()
			perDevice = (g.residentKiB() - before) / float64(b.devices)
		}))
		return perDevice
	})
	b.add(figure{"Memory for each of " + count(b.devices) + " devices", "KiB", kib[0], "GOGC=100", kib[1], nil})

	// One user keeps the heap small, which is when the collector runs most often.
	reads := b.race(pluck([][]string{tuned, fixed}, func(env []string) load {
		g := d.startWith(env)
		read := g.as(0).request("GET", tenantPath(crowd)+"/doc", nil)
		return load{name: "reads", addr: g.addr, server: g.process, connections: connections, marker: `"_rev"`, requests: [][]byte{read}}
	})...)
	b.add(figure{"Reads by one user", "/s", pluck(reads[0], perSecond), "GOGC=100", pluck(reads[1], perSecond), nil})
}
