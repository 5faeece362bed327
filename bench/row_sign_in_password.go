package main

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
)

// passwordSignInRow compares CouchDB's login with a token of the same users. It uses the embedded store, where signing in is the largest share of a read.
func (b *bench) passwordSignInRow() {
	const password, path = "a benchmark's password", "/" + app + "/doc"
	b.rounds *= 3 // The contenders are close.
	g := b.emptyDeployment(onEmbedded).start("--users-api")
	anyone, admin := endpoint{addr: g.addr}, g.asDevice(adminSub, 0)
	loads := pluck([]string{"a plain token", "a cookie", "Basic authentication"}, func(name string) load {
		return load{name: name, addr: g.addr, server: g.process, connections: connections, marker: `"_rev"`}
	})
	for user := range b.active {
		var login struct{ Token string }
		admin.call("POST", "/users", object{"username": sub(user), "name": sub(user), "emailAddress": emailOf(user), "password": password}, nil)
		anyone.call("POST", "/login", object{"username": sub(user), "password": password}, &login)
		session := anyone.send("POST", "/_session", strings.NewReader(fmt.Sprintf(`{"name":%q,"password":%q}`, sub(user), password)))
		check(session.Body.Close())
		expect(session.StatusCode == http.StatusOK, "POST /_session: %s", session.Status)
		headers := []string{
			"Authorization: Bearer " + login.Token,
			"Cookie: AuthSession=" + session.Cookies()[0].Value,
			"Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(sub(user)+":"+password)),
		}
		anyone.with(headers[0]).call("PUT", path, kilobyte, nil)
		for i, header := range headers {
			loads[i].requests = append(loads[i].requests, anyone.with(header).request("GET", path, nil))
		}
	}
	b.section(fmt.Sprintf("Signing in by password, on the embedded store: %d connections, %s users", connections, count(b.active)))
	results := b.race(loads...)
	for i, l := range loads[1:] {
		b.add(figure{"Reads with " + l.name, "/s", pluck(results[i+1], perSecond), loads[0].name, pluck(results[0], perSecond), atLeast(0.9)})
	}
}
