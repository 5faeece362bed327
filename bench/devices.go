package main

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
)

// connecting is how many devices connect at once. It stays below CouchDB's listen backlog.
const connecting = 128

// seat is where one device syncs.
type seat struct {
	at endpoint
	// database is the path of the device's database.
	database string
}

// sequence is where the database's changes end.
func (s seat) sequence() string {
	var now struct {
		LastSeq string `json:"last_seq"`
	}
	s.at.call("GET", s.database+"/_changes?since=now", nil, &now)
	return now.LastSeq
}

// seats places n devices, ten for each active user at full scale, on the crowd's database or on the users' own.
func (g *gate) seats(n int, direct, spread bool) []seat {
	var member endpoint
	if direct {
		member = g.bench.couch.member()
	}
	seats := make([]seat, n)
	each(n, 2, func(i int) {
		user, tenant := g.activeUser(i), crowd
		if spread {
			tenant = personal(user)
		}
		if direct {
			seats[i] = seat{member, g.upstreamPath(tenant)}
		} else {
			seats[i] = seat{g.asDevice(sub(user), i/g.bench.active), tenantPath(tenant)}
		}
	})
	return seats
}

// fleet is devices that long-poll as PouchDB's live sync does, each on a connection of its own.
type fleet struct {
	seats []seat
	conns []*conn
	// databases has one seat on each database.
	databases []seat
	// heard receives when each device got the write, or why it did not.
	heard chan hearing
	// id is that of the document which the devices are waiting for.
	id string
}

type hearing struct {
	at  time.Time
	err error
}

// newFleet returns devices that hang up when the scope ends.
func (b *bench) newFleet(seats []seat) *fleet {
	f := &fleet{seats: seats, conns: make([]*conn, len(seats)), heard: make(chan hearing, len(seats))}
	seen := map[string]bool{}
	for _, s := range seats {
		if !seen[s.database] {
			seen[s.database], f.databases = true, append(f.databases, s)
		}
	}
	b.cleanup(func() {
		for _, c := range f.conns {
			if c != nil {
				c.close()
			}
		}
	})
	return f
}

// wait returns once every device is up to date and its long-poll has been accepted.
func (f *fleet) wait() {
	var sequences sync.Map
	each(len(f.databases), 8, func(i int) { sequences.Store(f.databases[i].database, f.databases[i].sequence()) })
	f.id = rand.Text()
	id := []byte(f.id)
	each(len(f.seats), connecting, func(i int) {
		s := f.seats[i]
		if f.conns[i] == nil {
			f.conns[i] = dial(s.at.addr)
		}
		since, _ := sequences.Load(s.database)
		query := "/_changes?style=all_docs&feed=longpoll&heartbeat=10000&limit=100&since=" + url.QueryEscape(since.(string))
		resp := f.conns[i].begin(s.at.request("GET", s.database+query, nil))
		go func() {
			err := try(func() {
				expect(bytes.Contains(f.conns[i].finish(resp), id), "a device's long-poll ended without the write")
			})
			f.heard <- hearing{time.Now(), err}
		}()
	})
}

// wake writes once to each database, and returns how long after the first write was sent each device had heard.
func (f *fleet) wake() (delays samples) {
	began := time.Now()
	each(len(f.databases), 8, func(i int) { f.databases[i].at.call("PUT", f.databases[i].database+"/"+f.id, kilobyte, nil) })
	for range f.seats {
		h := <-f.heard
		check(h.err)
		delays = append(delays, milliseconds(h.at.Sub(began)))
	}
	return delays
}

// counter is a TCP relay that counts the connections through it.
type counter struct {
	addr       string
	mu         sync.Mutex
	open, peak int
	// received is the bytes that have gone to the clients.
	received atomic.Int64
	// notes counts the bodies of the benchmark's documents among them. It misses one whose mark is split between two reads.
	notes atomic.Int64
}

// Write counts bytes.
func (c *counter) Write(p []byte) (int, error) {
	c.received.Add(int64(len(p)))
	c.notes.Add(int64(bytes.Count(p, []byte(`"text":"lorem`))))
	return len(p), nil
}

func (b *bench) countConnectionsTo(upstream string) *counter {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	b.cleanup(func() { _ = listener.Close() })
	c := &counter{addr: listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go c.relay(client, upstream)
		}
	}()
	return c
}

func (c *counter) relay(client net.Conn, upstream string) {
	defer client.Close()
	c.add(1)
	defer c.add(-1)
	server, err := net.Dial("tcp", upstream)
	if err != nil {
		return
	}
	defer server.Close()
	// Either side's end is the end of both, and the only error there is to tell.
	go func() { _, _ = io.Copy(client, io.TeeReader(server, c)); _ = client.Close() }()
	_, _ = io.Copy(server, client)
}

// add changes the count, and returns the highest that it has been.
func (c *counter) add(n int) (peak int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open += n
	c.peak = max(c.peak, c.open)
	return c.peak
}
