package main

import (
	"fmt"
	"time"
)

// connections is the concurrency of the rows that count small requests.
const connections = 32

var documentWorks = []struct {
	name, method, path, marker string
	body                       []byte
}{{"Reads", "GET", "/doc", `"_rev"`, nil}, {"Writes", "POST", "", `"ok":true`, kilobyte}}

// documentRow reads and writes 1 KB documents. Every contender uses the same tenants' databases.
func (b *bench) documentRow() {
	b.rounds *= 3 // The contenders are close, and a round of writes varies by a fifth.
	b.acceptTokens()
	g := b.deployment(onCouchDB, b.active).start()
	g.prepare(b.active)
	member := b.couch.member()
	withCookie := func(addr string) func(int) endpoint {
		return func(int) endpoint { return endpoint{addr, member.headers} }
	}
	type contender struct {
		name   string
		server *process
		as     func(user int) endpoint
		target *target
	}
	bareAddr, bare := b.startBareProxy()
	contenders := []contender{{"couchgate", g.process, g.as, nil}, {"bare ReverseProxy", bare, withCookie(bareAddr), atLeast(0.9)}}
	if addr, nginx := b.startNginx(); nginx != nil {
		contenders = append(contenders, contender{"nginx", nginx, withCookie(addr), atLeast(0.9)})
	}
	contenders = append(contenders,
		contender{name: "CouchDB's JWT check", as: func(user int) endpoint { return endpoint{member.addr, g.as(user).headers} }},
		contender{name: "direct", as: withCookie(member.addr)})

	b.section(fmt.Sprintf("1 KB documents: %d connections, %s users with RS256 tokens", connections, count(b.active)))
	for _, work := range documentWorks {
		results := b.race(pluck(contenders, func(c contender) load {
			l := load{name: c.name, addr: c.as(0).addr, server: c.server, connections: connections, marker: work.marker}
			for user := range b.active {
				path := g.upstreamPath(personal(user))
				if c.server == g.process {
					path = tenantPath(personal(user))
				}
				l.requests = append(l.requests, c.as(user).request(work.method, path+work.path, work.body))
			}
			return l
		})...)
		for i, c := range contenders[1:] {
			b.add(figure{work.name, "/s", pluck(results[0], perSecond), c.name, pluck(results[i+1], perSecond), c.target})
		}
		for i, c := range contenders[1:] {
			if c.server != nil {
				b.add(figure{work.name + ", the proxy's CPU for each", "µs", pluck(results[0], cpuOf), c.name, pluck(results[i+1], cpuOf), nil})
			}
		}
	}
}

func cpuOf(t throughput) float64 { return t.cpuMicroseconds }

// earlierDocumentRow is the same work against the earlier build. The two cannot share a deployment, so each gets
// a new one. The databases of documentRow would not do: they grow with the writes of all its contenders.
func (b *bench) earlierDocumentRow() {
	if !b.hasEarlier("documents-earlier") {
		return
	}
	// Many short turns let both builds meet the same drift of the machine's speed.
	defer func(usual time.Duration) { b.window = usual }(b.window)
	b.rounds, b.window = 12*b.rounds, b.window/4
	gates := pluck([]string{b.binary, b.earlier}, func(binary string) *gate {
		d := b.emptyDeployment(onCouchDB)
		d.binary = binary
		return d.start()
	})
	// They take turns, because CouchDB reads the databases that were made first about a quarter slower than later ones.
	each(b.active, 8, func(user int) {
		for _, g := range gates {
			g.as(user).call("PUT", tenantPath(personal(user))+"/doc", kilobyte, nil)
		}
	})
	b.section("1 KB documents, against " + earlierName)
	for _, work := range documentWorks {
		results := b.race(pluck(gates, func(g *gate) load {
			l := load{name: g.binary, addr: g.addr, server: g.process, connections: connections, marker: work.marker}
			for user := range b.active {
				l.requests = append(l.requests, g.as(user).request(work.method, tenantPath(personal(user))+work.path, work.body))
			}
			return l
		})...)
		b.add(figure{work.name, "/s", pluck(results[0], perSecond), earlierName, pluck(results[1], perSecond), atLeast(0.9)})
		b.add(figure{work.name + ", the proxy's CPU for each", "µs", pluck(results[0], cpuOf), earlierName, pluck(results[1], cpuOf), nil})
	}
}

// virtualRow reads the virtual tables, on a small registry and on one a hundred times its size.
func (b *bench) virtualRow() {
	kind := b.stores()[0]
	small, large := b.deployment(kind, b.active).start(), b.deployment(kind, 100*b.active).start()
	b.section(fmt.Sprintf("Virtual tables on %s: %d connections, %s active users", kind, connections, count(b.active)))
	for _, path := range []string{"/__users/me", "/__tenants"} {
		loads := pluck([]*gate{large, small}, func(g *gate) load {
			l := load{name: path, addr: g.addr, connections: connections, marker: `"_rev"`, requests: make([][]byte, b.active)}
			each(b.active, 8, func(i int) {
				user := g.as(g.activeUser(i))
				user.call("GET", path, nil, nil)
				l.requests[i] = user.request("GET", path, nil)
			})
			return l
		})
		if kind == onCouchDB {
			small.prepare(0)
			read := b.couch.member().request("GET", small.upstreamPath(crowd)+"/doc", nil)
			loads = append(loads, load{name: "direct", addr: b.couch.admin.addr, connections: connections, marker: `"_rev"`, requests: [][]byte{read}})
		}
		results := b.race(loads...)
		work, ours := fmt.Sprintf("`GET %s`, %s users", path, count(large.users)), samples(pluck(results[0], perSecond))
		b.add(figure{work, "/s", ours, count(small.users) + " users", pluck(results[1], perSecond), atLeast(0.8)})
		if kind == onCouchDB {
			b.add(figure{work, "/s", ours, "direct document read", pluck(results[2], perSecond), atLeast(3)})
		}
	}
}
