package main

import (
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"couchgate/acl"
)

// tour calls every back-office route of one instance, and keeps the times by route.
type tour struct {
	gate *gate
	// server has an API key, and admin an administrator's token.
	server, admin endpoint
	// indexing is how long the instance took to answer its first list.
	indexing string
	laps     int
	routes   []route
	times    map[route]samples
}

type route struct {
	name string
	// lists marks a route whose work may grow with the number of users.
	lists bool
}

func (b *bench) newTour(d *benchStore) *tour {
	began := time.Now()
	g := d.start("--users-api", "--api-rate-limit=0")
	admin := g.asDevice(adminSub, 0)
	// On CouchDB the index of the larger registry can take minutes.
	pollFor(10*time.Minute, "the users are indexed", func() bool { return try(func() { admin.call("GET", "/api/v1/users", nil, nil) }) == nil })
	indexing := number(milliseconds(time.Since(began))) + " ms"
	return &tour{gate: g, server: g.newKey(acl.Permissions()...), admin: admin, indexing: indexing}
}

// call times one request. The route's name starts with its method.
func (t *tour) call(as endpoint, r route, path string, body, reply any) {
	method, _, _ := strings.Cut(strings.Trim(r.name, "`"), " ")
	if t.times[r] == nil {
		t.routes = append(t.routes, r)
	}
	t.times[r] = append(t.times[r], milliseconds(timed(func() { as.call(method, path, body, reply) })))
}

func (t *tour) one(name, path string, body, reply any) {
	t.call(t.server, route{name: name}, path, body, reply)
}

// list times a page, which must hold the text.
func (t *tour) list(as endpoint, name, path, holds string) {
	var page any
	t.call(as, route{name, true}, path, nil, &page)
	expect(strings.Contains(fmt.Sprint(page), holds), "%s does not hold %s", path, holds)
}

// round returns the times of that many laps.
func (t *tour) round(laps int) map[route]samples {
	t.routes, t.times = nil, map[route]samples{}
	for range laps {
		t.laps++
		// A user whom no earlier lap has brought into the cache.
		seeded := t.laps * 7919 % t.gate.users
		t.accounts(seeded)
		t.principals(seeded)
		t.externalIDs()
		t.console(seeded)
	}
	return t.times
}

func (t *tour) lastPage() string { return fmt.Sprintf("?pageSize=100&page=%d", t.gate.users/100) }

func (t *tour) accounts(seeded int) {
	name, password := strings.ToLower(rand.Text()), rand.Text()
	var made struct{ ID string }
	t.one("`POST /users`", "/users", object{"username": name, "name": "New", "password": password, "emailAddress": name + "@example.com"}, &made)
	t.call(endpoint{addr: t.gate.addr}, route{name: "`POST /login`"}, "/login", object{"username": name, "password": password}, nil)
	path := "/users/" + made.ID
	t.one("`GET /users/{id}`", "/users/"+string(userID(seeded)), nil, nil)
	t.one("`PUT /users/{id}`", path, object{"name": "Renamed", "emailAddress": name + "@example.org"}, nil)
	t.one("`PATCH /users/{id}`", path, object{"name": "Renamed again"}, nil)
	t.one("`POST /users/{id}/roles/{role}`", path+"/roles/GUEST", nil, nil)
	t.list(t.server, "`GET /users`, by role", "/users?page=1&pageSize=100&role=GUEST", name)
	t.one("`DELETE /users/{id}/roles/{role}`", path+"/roles/GUEST", nil, nil)
	t.one("`DELETE /users/{id}`", path, nil, nil)
	t.list(t.server, "`GET /users`, first page", "/users?page=1&pageSize=100", "@example.com")
	t.list(t.server, "`GET /users`, last page", "/users"+t.lastPage(), "@example.com")
	t.list(t.server, "`GET /users`, by part of a name", "/users?page=1&pageSize=100&name="+sub(seeded), emailOf(seeded))
	t.list(t.server, "`GET /users`, by email", "/users?page=1&pageSize=100&emailAddress="+emailOf(seeded), emailOf(seeded))
}

func (t *tour) principals(seeded int) {
	key := "plan" + rand.Text()
	t.one("`PUT /api/v1/user-attributes/{key}`", "/api/v1/user-attributes/"+key, object{"type": "string"}, nil)
	t.one("`GET /api/v1/user-attributes`", "/api/v1/user-attributes", nil, nil)
	var made struct{ Data struct{ PrincipalID string } }
	t.one("`POST /api/v1/users/identify`, new", "/api/v1/users/identify", object{"email": key + "@example.com", "attributes": object{key: "free"}}, &made)
	t.one("`POST /api/v1/users/identify`, known", "/api/v1/users/identify", object{"email": emailOf(seeded), "image": "https://example.com/" + key}, nil)
	path := "/api/v1/users/" + made.Data.PrincipalID
	t.one("`GET /api/v1/users/{id}`", path, nil, nil)
	t.one("`PATCH /api/v1/users/{id}`", path, object{"attributes": object{key: "paid"}}, nil)
	t.one("`DELETE /api/v1/users/{id}`", path, nil, nil)
	t.one("`DELETE /api/v1/user-attributes/{key}`", "/api/v1/user-attributes/"+key, nil, nil)
	t.list(t.server, "`GET /api/v1/users`, last page", "/api/v1/users"+t.lastPage(), "@example.com")
	t.list(t.server, "`GET /api/v1/users`, search", "/api/v1/users?search="+sub(seeded), emailOf(seeded))
}

func (t *tour) externalIDs() {
	id := rand.Text()
	for _, which := range []string{"new", "known"} {
		t.one("`GET /{project}/users/by-foreign-id`, "+which, "/"+app+"/users/by-foreign-id?name=Foreign&foreignId="+id, nil, nil)
	}
	for _, which := range []string{"new", "replayed"} {
		t.call(t.server.with("Idempotency-Key: "+id), route{name: "`POST /api/v1/user/{system}/{id}`, " + which},
			"/api/v1/user/00000000-0000-4000-8000-000000000001/"+id, object{"name": "System"}, nil)
	}
}

func (t *tour) console(seeded int) {
	const root = "/api/v1/admin"
	one := func(name, path string, body, reply any) { t.call(t.admin, route{name: name}, root+path, body, reply) }
	t.call(t.admin, route{"`GET …/admin/overview`", true}, root+"/overview", nil, nil)
	t.list(t.admin, "`GET …/admin/users`, search", root+"/users?search="+sub(seeded), emailOf(seeded))
	t.list(t.admin, "`GET …/admin/tenants`, search", root+"/tenants?search="+sub(seeded), string(personal(seeded)))
	t.list(t.admin, "`GET …/admin/tenants`, last page", root+"/tenants"+t.lastPage(), "tenant_")
	one("`GET …/admin/users/{id}`", "/users/"+string(userID(seeded)), nil, nil)
	one("`GET …/admin/tenants/{id}`", "/tenants/"+string(personal(seeded)), nil, nil)
	one("`GET …/admin/tenants/{id}/databases`", "/tenants/"+string(personal(seeded))+"/databases", nil, nil)
	var made struct{ Data struct{ ID string } }
	one("`POST …/admin/api-keys`", "/api-keys", object{"name": rand.Text()}, &made)
	one("`GET …/admin/api-keys`", "/api-keys", nil, nil)
	one("`DELETE …/admin/api-keys/{id}`", "/api-keys/"+made.Data.ID, nil, nil)
}

// backOfficeRow times every back-office route, one call at a time, on two registries a factor of ten apart.
func (b *bench) backOfficeRow() {
	for _, kind := range b.stores() {
		check(b.scoped(func() {
			tours := []*tour{b.newTour(b.deployment(kind, 10*b.active)), b.newTour(b.deployment(kind, 100*b.active))}
			small, large := count(tours[0].gate.users), count(tours[1].gate.users)
			for _, t := range tours {
				t.round(1)
			}
			rounds := interleave(b, b.rounds, tours, func(t *tour) map[route]samples { return t.round(b.calls) })

			b.table(fmt.Sprintf("The back-office API, %s: p95 under 1,000 ms, and one user's routes at most 1.5 × slower", kind),
				"Route", "p95 at "+small+" users", "p95 at "+large, "Ratio of medians", "")
			for _, r := range tours[0].routes {
				b.addRoute(kind, r, rounds[0], rounds[1])
			}
			b.line("From the start until lists are answered, once", tours[0].indexing, tours[1].indexing, "", "")
		}))
	}
}

func (b *bench) addRoute(kind storeKind, r route, small, large []map[route]samples) {
	summary := func(rounds []map[route]samples) (p95 float64, medians samples) {
		var all samples
		for _, round := range rounds {
			all, medians = append(all, round[r]...), append(medians, round[r].median())
		}
		return all.percentile(95), medians
	}
	smallP95, smallMedians := summary(small)
	largeP95, largeMedians := summary(large)
	growth := largeMedians.over(smallMedians)
	met := max(smallP95, largeP95) < 1000 && (r.lists || growth.value <= 1.5)
	b.line(r.name, number(smallP95)+" ms", number(largeP95)+" ms", growth.text(atMost(1.5)), b.judge(fmt.Sprintf("%s, %s", r.name, kind), met))
}
