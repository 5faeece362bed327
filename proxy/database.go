package proxy

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"couchgate/acl"
	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
)

var errNoDatabase = apierr.NotFound(couch.NoSuchDatabase)

// databaseKey is a database as a client means it. A shared one has no tenant.
type databaseKey struct {
	tenant ident.TenantID
	name   string
	kind   acl.DatabaseKind
}

func (k databaseKey) shared() bool {
	return k.kind == acl.SharedReadOnly || k.kind == acl.SharedReadWrite
}

// database is one that was found ready for requests. It is comparable, as the transport of a feed must be.
type database struct {
	databaseKey
	proxy          *Proxy
	upstream, path string
}

func (p *Proxy) newDatabase(key databaseKey, upstream string) *database {
	return &database{key, p, upstream, couch.Path(upstream)}
}

// open returns a prepared database. Requests that arrive together share the preparation.
func (p *Proxy) open(ctx context.Context, key databaseKey) (*database, error) {
	if db, ok := p.prepared.Get(key); ok {
		return db, nil
	}
	// The cache must not keep the request's path alive, and the others must not suffer this caller's hang-up.
	key.tenant, key.name = ident.TenantID(strings.Clone(string(key.tenant))), strings.Clone(key.name)
	return p.prepared.Load(context.WithoutCancel(ctx), key, p.prepare)
}

func (p *Proxy) prepare(ctx context.Context, key databaseKey) (*database, error) {
	store := p.opts.Store
	if key.shared() {
		return p.newDatabase(key, key.name), store.EnsureShared(ctx, key.name)
	}
	exists, err := store.OpenDatabase(ctx, key.tenant, key.name)
	switch {
	case exists && err == nil:
	case key.kind == acl.AppDatabase && (exists || err == nil):
		// An error here may mean that another instance is in the middle of creating it.
		_, err = p.create(ctx, key)
	case err == nil:
		err = errNoDatabase
	}
	upstream := store.DatabaseName(key.tenant, key.name)
	if err == nil && p.designs != nil {
		err = p.designs.Install(ctx, key.name, upstream)
	}
	return p.newDatabase(key, upstream), err
}

// create makes a tenant's database, within the limit unless the operator has named it for every tenant.
func (p *Proxy) create(ctx context.Context, key databaseKey) (created bool, err error) {
	if !slices.Contains(p.opts.Apps, key.name) {
		if _, err := p.creating.Acquire(ctx, key.tenant); err != nil {
			return false, queueError(err)
		}
		defer p.creating.Release(key.tenant)
		names, err := p.opts.Store.TenantDatabases(ctx, key.tenant)
		if err != nil {
			return false, err
		}
		if len(names) >= p.opts.MaxDatabases && !slices.Contains(names, key.name) {
			return false, apierr.Forbidden("a tenant may have %d databases (--max-databases), and this one has them all", p.opts.MaxDatabases)
		}
	}
	return p.opts.Store.CreateDatabase(ctx, key.tenant, key.name)
}

// queueError is the answer to a request that could not wait for a [limit.KeyedSemaphore].
func queueError(err error) error {
	if errors.Is(err, limit.ErrQueueFull) {
		return apierr.TooMany(1, "%d requests like this one are waiting already", maxQueued)
	}
	return err
}

// RoundTrip sends a request as the member.
func (db database) RoundTrip(req *http.Request) (*http.Response, error) {
	return db.send(req, couch.AsMember)
}

// send forwards a request. If the database turns out to have been deleted or locked
// behind our back, it is prepared again, and asked again where the body allows.
func (db database) send(req *http.Request, as couch.Identity) (*http.Response, error) {
	req, err := couch.Replayable(req)
	if err != nil {
		return nil, err
	}
	resp, stale, err := db.attempt(req, as)
	if !stale {
		return resp, err
	}
	db.proxy.prepared.Drop(db.databaseKey)
	if _, err := db.proxy.open(req.Context(), db.databaseKey); errors.Is(err, errNoDatabase) {
		return errorResponse(errNoDatabase), nil
	} else if err != nil {
		return nil, err
	}
	if again, ok := couch.Rewind(req); ok {
		if resp, stale, err = db.attempt(again, as); !stale {
			return resp, err
		}
	}
	return nil, apierr.Unavailable("the database", errors.Join(errors.New(db.upstream+" had to be prepared again"), err))
}

// shardClosed matches CouchDB's error for a call to one of its own processes that has ended.
var shardClosed = regexp.MustCompile(`^\{"error":"\{(noproc|normal|killed|shutdown),(\\n| )*\{gen_server,call,`)

// nodeDown begins CouchDB's error when a node of its cluster fails during a request. Its status may be 412, which would blame the client.
var nodeDown = []byte(`{"error":"nodedown"`)

// attempt sends the request once, and takes all that is the store's own business out of an error.
func (db database) attempt(req *http.Request, as couch.Identity) (resp *http.Response, stale bool, err error) {
	query := isQuery(strings.TrimPrefix(req.URL.EscapedPath(), db.path), req.URL.RawQuery)
	resp, err = db.proxy.connections.roundTrip(db.proxy.opts.Store.Transport(as), req, cmp.Or(string(db.tenant), db.upstream), query)
	if err != nil || resp.StatusCode < http.StatusBadRequest {
		return resp, errors.Is(err, couch.ErrShutOut), err
	}
	body, err := readAndClose(resp)
	switch {
	case err != nil:
		return nil, false, err
	case resp.StatusCode == http.StatusNotFound:
		stale = bytes.Contains(body, []byte(`"`+couch.NoSuchDatabase+`"`))
	case resp.StatusCode == http.StatusServiceUnavailable && resp.Header.Get("X-Couch-Request-Id") != "" && json.Valid(body):
		// CouchDB itself says what it lacks, such as a search service. Trying again would not help.
		body = erlangNode.ReplaceAll(body, []byte("node"))
	case resp.StatusCode >= http.StatusBadGateway && resp.StatusCode <= http.StatusGatewayTimeout, bytes.HasPrefix(body, nodeDown):
		return nil, false, apierr.Unavailable("the store", errors.New(resp.Status+" "+string(body[:min(len(body), 200)])))
	case resp.StatusCode == http.StatusInternalServerError && shardClosed.Match(body):
		// The database was deleted under the request, or reopened. A write may have landed, so only a read is asked again.
		return nil, req.Method == http.MethodGet || req.Method == http.MethodHead, apierr.Unavailable("the database", errors.New("its shard closed during the request"))
	case resp.StatusCode == http.StatusInternalServerError:
		stale = bytes.Contains(body, []byte(`"`+couch.NoShards+`"`))
		body = erlangNode.ReplaceAll(body, []byte("node"))
	}
	setBody(resp, db.rename(body))
	return resp, stale, nil
}

// erlangNode finds the names of a cluster's nodes, which hold their addresses.
var erlangNode = regexp.MustCompile(`[\w-]+@[\w.-]+`)

// rename puts the client's name of the database for the upstream one.
func (db database) rename(body []byte) []byte {
	for _, spelling := range []string{db.upstream, strings.ReplaceAll(db.upstream, "$", "%24")} {
		body = bytes.ReplaceAll(body, []byte(spelling), []byte(db.name))
	}
	return body
}
