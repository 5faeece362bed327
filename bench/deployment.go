package main

import (
	"fmt"
	"io"
	"log"
	"log/slog"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
)

const (
	// app is the database that every tenant has.
	app = "notes"
	// crowd is the team that all active users are in.
	crowd = ident.TenantID("tenant_the-whole-bench-crowd")
	// adminSub is an administrator, and not one of the seeded users.
	adminSub = "operator"
)

// storeKind names a store as the report does.
type storeKind string

const (
	onCouchDB  storeKind = "CouchDB"
	onEmbedded storeKind = "embedded"
)

// stores lists the kinds that this run has.
func (b *bench) stores() []storeKind {
	if b.onlyStore != "" {
		return []storeKind{b.onlyStore}
	} else if b.couch == nil {
		return []storeKind{onEmbedded}
	}
	return []storeKind{onCouchDB, onEmbedded}
}

type deploymentKey struct {
	kind  storeKind
	users int
}

// benchStore is a seeded store, on which instances of couchgate can be started.
type benchStore struct {
	deploymentKey
	bench    *bench
	settings config.Store
	// binary is the build that serves it.
	binary string
	// prepared holds the tenants whose database exists and admits the baselines.
	prepared map[ident.TenantID]bool
}

// deployment returns the store of that kind with that many users, who have all signed in before.
func (b *bench) deployment(kind storeKind, users int) *benchStore {
	key := deploymentKey{kind, users}
	if b.deployments[key] == nil {
		d := b.emptyDeployment(kind)
		d.users = users
		log.Printf("seeding %s users on %s", count(users), kind)
		d.withRegistry(d.seed)
		b.deployments[key] = d
	}
	return b.deployments[key]
}

func (b *bench) emptyDeployment(kind storeKind) *benchStore {
	b.made++
	name := fmt.Sprintf("%s-%d", b.prefix, b.made)
	d := &benchStore{deploymentKey: deploymentKey{kind: kind}, bench: b, binary: b.binary, prepared: map[ident.TenantID]bool{}}
	d.settings = config.Store{DataDir: filepath.Join(b.dir, name), DBPrefix: name, CouchDBShards: 1}
	if kind == onCouchDB {
		d.settings.CouchDBURL, d.settings.CouchDBUser = "http://"+b.couch.url.Host, b.couch.url.User.Username()
		d.settings.CouchDBPassword, _ = b.couch.url.User.Password()
	}
	return d
}

func (d *benchStore) withRegistry(work func(*registry.Registry)) {
	opened := must(deployment.Open(d.bench.ctx, d.settings, deployment.Options{Logger: slog.New(slog.DiscardHandler)}))
	defer opened.Close()
	work(opened.Registry)
}

func sub(user int) string              { return fmt.Sprintf("u%06d", user) }
func userID(user int) ident.UserID     { return ident.UserIDOf(sub(user)) }
func emailOf(user int) string          { return sub(user) + "@example.com" }
func personal(user int) ident.TenantID { return userID(user).PersonalTenant() }

// activeUser spreads the users who make requests evenly over the registry.
func (d *benchStore) activeUser(i int) int { return i % d.bench.active * (d.users / d.bench.active) }

func (d *benchStore) seed(reg *registry.Registry) {
	const batch = 1000
	ctx := d.bench.ctx
	team := newTenant(crowd, userID(0))
	for i := range d.bench.active {
		team.SetRole(userID(d.activeUser(i)), ident.Member)
	}
	each((d.users+batch-1)/batch, 2, func(n int) {
		var users []*registry.User
		var tenants []*registry.Tenant
		for i := n * batch; i < min((n+1)*batch, d.users); i++ {
			user, own := newUser(i)
			if i%(d.users/d.bench.active) == 0 {
				user.Links = []registry.Link{{Tenant: crowd, At: time.Now()}}
			}
			users, tenants = append(users, user), append(tenants, own)
		}
		must(reg.ImportTenants(ctx, tenants))
		_, _, err := reg.ImportUsers(ctx, users)
		check(err)
	})
	must(reg.ImportTenants(ctx, []*registry.Tenant{team}))
}

func newUser(i int) (*registry.User, *registry.Tenant) {
	own := newTenant(personal(i), userID(i))
	own.Personal = true
	return &registry.User{
		ID: userID(i), Name: "User " + sub(i), SignIn: registry.SignIn{Issuer: "default", ProviderSub: sub(i)},
		Email:      registry.Email{Address: emailOf(i), Verified: true, Trusted: true},
		BackOffice: registry.BackOffice{Username: sub(i)},
	}, own
}

func newTenant(id ident.TenantID, owner ident.UserID) *registry.Tenant {
	t := &registry.Tenant{ID: id, Name: "Workspace of " + owner.Sub(), Application: app}
	t.SetOwner(owner)
	return t
}

// upstreamPath is where a tenant's database is in CouchDB.
func (d *benchStore) upstreamPath(tenant ident.TenantID) string {
	return couch.Path(couch.DatabaseName(d.settings.DBPrefix, tenant, app))
}

func tenantPath(tenant ident.TenantID) string { return "/t/" + string(tenant) + "/" + app }

// gate is a running couchgate.
type gate struct {
	*process
	*benchStore
	addr, metricsAddr string
}

// start runs an instance with the default settings, logging included, and any flags given.
func (d *benchStore) start(flags ...string) *gate { return d.startWith(nil, flags...) }

// startWith is start with more environment variables.
func (d *benchStore) startWith(env []string, flags ...string) *gate {
	b := d.bench
	g := &gate{benchStore: d, addr: freeAddress(), metricsAddr: freeAddress()}
	g.process = b.start(append(d.environment(), env...), d.binary, append([]string{
		"serve", "--listen", g.addr, "--metrics-listen", g.metricsAddr, "--issuer", b.issuer.URL, "--app", app, "--admin-sub", adminSub,
	}, flags...)...)
	g.awaitUp(endpoint{addr: g.addr})
	return g
}

func (d *benchStore) environment() []string {
	return []string{
		"COUCHGATE_DATA_DIR=" + d.settings.DataDir, "COUCHGATE_DB_PREFIX=" + d.settings.DBPrefix, "COUCHGATE_COUCHDB_URL=" + d.settings.CouchDBURL,
		"COUCHGATE_COUCHDB_USER=" + d.settings.CouchDBUser, "COUCHGATE_COUCHDB_PASSWORD=" + d.settings.CouchDBPassword,
	}
}

// token is an RS256 token that both couchgate and CouchDB accept. Each device has its own.
func (b *bench) token(subject string, device int) string {
	key := subject + "/" + strconv.Itoa(device)
	token, ok := b.tokens.Load(key)
	if !ok {
		token = b.issuer.Token(subject, object{"sid": key, "_couchdb.roles": []string{memberRole}})
		b.tokens.Store(key, token)
	}
	return token.(string)
}

func (g *gate) as(user int) endpoint { return g.asDevice(sub(user), 0) }

func (g *gate) asDevice(subject string, device int) endpoint {
	return endpoint{addr: g.addr}.with("Authorization: Bearer " + g.bench.token(subject, device))
}

// kilobyte is a document without an id.
var kilobyte = []byte(`{"kind":"note","text":"` + strings.Repeat("lorem ipsum ", 82) + `"}`)

// prepare gives the first n active users' own tenants, and the crowd, a database with the document "doc".
func (g *gate) prepare(n int) {
	owners, tenants := []int{0}, []ident.TenantID{crowd}
	for i := range n {
		owners, tenants = append(owners, g.activeUser(i)), append(tenants, personal(g.activeUser(i)))
	}
	each(len(tenants), 8, func(i int) {
		if !g.prepared[tenants[i]] {
			g.as(owners[i]).call("PUT", tenantPath(tenants[i])+"/doc", kilobyte, nil)
			g.openDatabase(owners[i], tenants[i])
		}
	})
	for _, tenant := range tenants {
		g.prepared[tenant] = true
	}
}

// openDatabase has a user's first request create a tenant's database, and lets the baselines into it.
func (g *gate) openDatabase(user int, tenant ident.TenantID) {
	g.as(user).call("GET", tenantPath(tenant), nil, nil)
	if g.kind == onCouchDB {
		g.bench.couch.admit(g.upstreamPath(tenant))
	}
}

// metric is the sum of all series of one of the instance's metrics.
func (g *gate) metric(name string) (sum float64) {
	resp := endpoint{addr: g.metricsAddr}.send("GET", "/metrics", nil)
	defer resp.Body.Close()
	series := regexp.MustCompile(`(?m)^`+name+`(?:\{.*\})? (\S+)`).FindAllSubmatch(must(io.ReadAll(resp.Body)), -1)
	expect(series != nil, "the metrics have no %s", name)
	for _, found := range series {
		sum += must(strconv.ParseFloat(string(found[1]), 64))
	}
	return sum
}

// allocatedKiB is all the memory that the instance has ever asked for.
func (g *gate) allocatedKiB() float64 { return g.metric("go_memstats_alloc_bytes_total") / 1024 }

// storeRequests is how many requests the instance has ever sent to its store.
func (g *gate) storeRequests() float64 { return g.metric("db_operation_duration_seconds_count") }
