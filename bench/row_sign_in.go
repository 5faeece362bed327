package main

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"

	"couchgate/internal/ident"
)

// signInWay is one way for a user to sign a request. Each reads the document "doc" of a tenant that they belong to.
type signInWay struct {
	name string
	// flags are what the server needs for it.
	flags  []string
	signIn func(g *gate, user int) (endpoint, ident.TenantID)
}

// signInWays begins with the baseline.
var signInWays = []signInWay{
	{"a plain token", nil, func(g *gate, user int) (endpoint, ident.TenantID) { return g.as(user), personal(user) }},
	{"an organization's token", []string{"--organizations", "clerk"}, func(g *gate, user int) (endpoint, ident.TenantID) {
		id := "org_" + sub(user)
		token := g.bench.issuer.Token(sub(user), object{"v": 2, "o": object{"id": id, "slg": sub(user), "rol": "admin"}})
		return endpoint{addr: g.addr}.with("Authorization: Bearer " + token), ident.TenantID(ident.OrganizationPrefix + id)
	}},
	{"a cookie", []string{"--users-api"}, byPassword("cookie", func(anyone endpoint, name string) string {
		session := anyone.send("POST", "/_session", strings.NewReader(fmt.Sprintf(`{"name":%q,"password":%q}`, name, signInPassword)))
		check(session.Body.Close())
		expect(session.StatusCode == http.StatusOK, "POST /_session: %s", session.Status)
		return "Cookie: AuthSession=" + session.Cookies()[0].Value
	})},
	{"Basic authentication", []string{"--users-api"}, byPassword("basic", func(_ endpoint, name string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(name+":"+signInPassword))
	})},
}

const signInPassword = "a benchmark's password"

// byPassword makes users with a password, whose names begin with prefix, and signs their requests with a header.
func byPassword(prefix string, header func(anyone endpoint, name string) string) func(*gate, int) (endpoint, ident.TenantID) {
	return func(g *gate, user int) (endpoint, ident.TenantID) {
		name, anyone := prefix+sub(user), endpoint{addr: g.addr}
		account := object{"username": name, "name": name, "emailAddress": name + "@example.com", "password": signInPassword}
		g.asDevice(adminSub, 0).call("POST", "/users", account, nil)
		client := anyone.with(header(anyone, name))
		var me struct{ PersonalTenantID ident.TenantID }
		client.call("GET", "/__users/me", nil, &me)
		return client, me.PersonalTenantID
	}
}

// signInRow compares the ways of signing in. It uses the embedded store, where signing in is the largest share of a read.
func (b *bench) signInRow() {
	b.rounds *= 3 // The contenders are close.
	var flags []string
	for _, way := range signInWays {
		flags = append(flags, way.flags...)
	}
	g := b.emptyDeployment(onEmbedded).start(flags...)
	// Each password is hashed twice before it is used, which would take minutes for all active users.
	users, written := max(b.active/5, connections), map[ident.TenantID]bool{}
	b.section(fmt.Sprintf("Signing in, on the embedded store: %d connections, %s users", connections, count(users)))
	results := b.race(pluck(signInWays, func(way signInWay) load {
		l := load{name: way.name, addr: g.addr, server: g.process, connections: connections, marker: `"_rev"`}
		for user := range users {
			client, tenant := way.signIn(g, user)
			if !written[tenant] {
				client.call("PUT", tenantPath(tenant)+"/doc", kilobyte, nil)
				written[tenant] = true
			}
			l.requests = append(l.requests, client.request("GET", tenantPath(tenant)+"/doc", nil))
		}
		return l
	})...)
	for i, way := range signInWays[1:] {
		b.add(figure{"Reads with " + way.name, "/s", pluck(results[i+1], perSecond), signInWays[0].name, pluck(results[0], perSecond), atLeast(0.9)})
	}
}
