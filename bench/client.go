package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// endpoint is a server, and who we are to it.
type endpoint struct {
	addr string
	// headers are whole lines, such as "Cookie: a=b".
	headers []string
}

func (e endpoint) with(header string) endpoint {
	return endpoint{e.addr, append(slices.Clip(e.headers), header)}
}

var setUpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16, DisableCompression: true}, Timeout: patience}

// send returns a reply of any status. The caller closes its body.
func (e endpoint) send(method, path string, body io.Reader) *http.Response {
	r := must(http.NewRequest(method, "http://"+e.addr+path, body))
	r.Header.Set("Content-Type", "application/json")
	for _, header := range e.headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	if sized, ok := body.(*io.LimitedReader); ok {
		r.ContentLength = sized.N
	}
	return must(setUpClient.Do(r))
}

// call sends a value as JSON, demands success, and decodes the reply. Either may be nil.
func (e endpoint) call(method, path string, body, reply any) {
	var content io.Reader
	if raw, ok := body.([]byte); ok {
		content = bytes.NewReader(raw)
	} else if body != nil {
		content = bytes.NewReader(must(json.Marshal(body)))
	}
	resp := e.send(method, path, content)
	defer resp.Body.Close()
	text := must(io.ReadAll(resp.Body))
	expect(resp.StatusCode < http.StatusMultipleChoices, "%s %s: %s %.300s", method, path, resp.Status, text)
	if reply != nil {
		check(json.Unmarshal(text, reply))
	}
}

// object is JSON that is not worth a struct.
type object = map[string]any

// request writes a request out beforehand. The load shares the cores with what it measures, so it must be cheap.
func (e endpoint) request(method, path string, body []byte) []byte {
	var r bytes.Buffer
	fmt.Fprintf(&r, "%s %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: couchgate-bench\r\nAccept: application/json\r\n", method, path, e.addr)
	for _, header := range e.headers {
		r.WriteString(header + "\r\n")
	}
	if body != nil {
		fmt.Fprintf(&r, "Content-Type: application/json\r\nContent-Length: %d\r\n", len(body))
	}
	r.WriteString("\r\n")
	r.Write(body)
	return r.Bytes()
}

// conn is one kept-alive connection.
type conn struct {
	socket *net.TCPConn
	reader *bufio.Reader
	body   bytes.Buffer
}

func dial(addr string) *conn {
	socket := must(net.DialTimeout("tcp", addr, patience)).(*net.TCPConn)
	// Closed connections would otherwise use up the ephemeral ports.
	check(socket.SetLinger(0))
	return &conn{socket: socket, reader: bufio.NewReader(socket)}
}

func (c *conn) close() { _ = c.socket.Close() }

// begin sends a request, and returns once a successful reply has begun.
func (c *conn) begin(request []byte) *http.Response {
	check(c.socket.SetDeadline(time.Now().Add(patience)))
	must(c.socket.Write(request))
	resp := must(http.ReadResponse(c.reader, nil))
	if resp.StatusCode >= http.StatusMultipleChoices {
		line, _, _ := bytes.Cut(request, []byte("\r"))
		expect(false, "%s: %s %.300s", line, resp.Status, c.finish(resp))
	}
	return resp
}

// finish returns a reply's body, which is good until the next one.
func (c *conn) finish(resp *http.Response) []byte {
	c.body.Reset()
	must(c.body.ReadFrom(resp.Body))
	return c.body.Bytes()
}

// load is requests to send in turn, again and again.
type load struct {
	name string
	addr string
	// server is the process whose CPU time is counted, if any.
	server      *process
	connections int
	requests    [][]byte
	// marker is in every good reply.
	marker string
}

type throughput struct{ perSecond, cpuMicroseconds float64 }

func perSecond(t throughput) float64 { return t.perSecond }

// run keeps every connection busy for that long.
func (l load) run(window time.Duration) throughput {
	conns := make([]*conn, l.connections)
	for i := range conns {
		conns[i] = dial(l.addr)
		defer conns[i].close()
	}
	var sent atomic.Int64
	marker := []byte(l.marker)
	cpu, began := l.server.cpuTime(), time.Now()
	each(len(conns), len(conns), func(i int) {
		for c := conns[i]; time.Since(began) < window; {
			if reply := c.finish(c.begin(l.requests[int(sent.Add(1))%len(l.requests)])); !bytes.Contains(reply, marker) {
				expect(false, "%s answered without %s: %.300s", l.name, marker, reply)
			}
		}
	})
	took, n := time.Since(began), float64(sent.Load())
	return throughput{n / took.Seconds(), float64((l.server.cpuTime() - cpu).Microseconds()) / n}
}

// race warms the loads up, and then runs them interleaved. Each turn has a lead-in that is not counted.
func (b *bench) race(loads ...load) [][]throughput {
	for _, l := range loads {
		l.run(b.window)
	}
	return interleave(b, b.rounds, loads, func(l load) throughput {
		l.run(b.window / 4)
		return l.run(b.window)
	})
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}
