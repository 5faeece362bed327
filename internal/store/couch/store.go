// Package couch is the way to the store, be it CouchDB or the embedded one:
// connections, sessions, and the databases and service users of a deployment.
package couch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-kivik/kivik/v4"
	"github.com/go-kivik/kivik/v4/couchdb"
	"golang.org/x/sync/semaphore"

	"couchgate/internal/limit"
	"couchgate/internal/protocol/dbname"
)

// Options says where the store is and how to use it.
type Options struct {
	// URL is CouchDB's root. It may hold the credentials, and may be empty if Transport is set.
	URL string
	// User and Password are a server admin's. They win over those in URL.
	User, Password string
	// Transport replaces the network. It is how the embedded store is reached.
	Transport http.RoundTripper
	// Prefix starts the name of every database and service user, so that
	// deployments can share a CouchDB. The default is "couchgate".
	Prefix string
	// Shards is the shard count of a new tenant database. The default is 1.
	Shards int
	// Wait is how long Connect waits for a CouchDB that is starting. With zero it tries once.
	Wait time.Duration
	// Timeout is how long CouchDB may stay silent in any exchange but a waiting
	// feed, whose reader must watch the heartbeat. The default is a minute.
	Timeout time.Duration
	Logger  *slog.Logger
	// Observe is told how long each request took to its first byte. There are few operation names.
	Observe func(operation string, took time.Duration)
}

// Identity is who a request is to the store.
type Identity int

// The identities, from the weakest.
const (
	// AsMember reads and writes the documents of tenant databases.
	AsMember Identity = iota
	// AsOwner is a database admin of tenant databases.
	AsOwner
	// AsAdmin is the server admin.
	AsAdmin
)

// Store is a connected store. Its methods and transports fail with a 503 *apierr.Error while the store is away.
type Store struct {
	prefix   string
	shards   int
	log      *slog.Logger
	link     *link
	sessions [AsAdmin + 1]*session
	// own carries the requests of Admin and Call.
	own   *queue
	admin *kivik.Client
}

// Connect signs in to the store, waiting for it if need be, and creates the system databases it lacks.
func Connect(ctx context.Context, opts Options) (*Store, error) {
	s := &Store{
		prefix: cmp.Or(opts.Prefix, "couchgate"),
		shards: cmp.Or(opts.Shards, 1),
		log:    cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
	}
	if !dbname.ValidPrefix.MatchString(s.prefix) {
		return nil, fmt.Errorf("the database prefix %q must be a lower-case letter and up to %d more of a-z, 0-9, _ and -", s.prefix, dbname.MaxPrefix-1)
	}
	root, admin, err := locate(opts)
	if err != nil {
		return nil, err
	}
	s.link = newLink(root, opts)
	for i := range s.sessions {
		s.sessions[i] = newSession(s.link, s.log)
	}
	s.sessions[AsAdmin].account.Store(admin)
	s.own = &queue{next: s.sessions[AsAdmin], slots: semaphore.NewWeighted(maxOwnRequests), maxWait: s.link.timeout}
	s.admin, err = kivik.New("couch", "http://store/",
		couchdb.OptionHTTPClient(&http.Client{Transport: measuring{s.own}}), couchdb.OptionNoRequestCompression())
	if err != nil {
		return nil, fmt.Errorf("making the CouchDB client: %w", err)
	}
	if err := s.await(ctx, opts.Wait); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// locate splits the options into an address that is safe to log and the admin's account.
func locate(opts Options) (*url.URL, *account, error) {
	if opts.URL == "" && opts.Transport != nil {
		opts.URL = "http://embedded"
	}
	root, err := url.Parse(opts.URL)
	if err != nil || root.Host == "" || (root.Scheme != "http" && root.Scheme != "https") {
		// The parser's error would quote the password.
		return nil, nil, errors.New("the CouchDB URL must look like http://user:password@host:5984, with special characters in the password percent-encoded")
	}
	password, _ := root.User.Password()
	admin := &account{name: cmp.Or(opts.User, root.User.Username()), password: cmp.Or(opts.Password, password)}
	if admin.name == "" {
		return nil, nil, errors.New("CouchDB needs a server admin's credentials: put them in the URL, or set --couchdb-user and --couchdb-password")
	}
	return &url.URL{Scheme: root.Scheme, Host: root.Host, Path: strings.TrimRight(root.Path, "/")}, admin, nil
}

// await prepares the store, trying again for as long as the failure is one that passes.
func (s *Store) await(ctx context.Context, wait time.Duration) error {
	deadline := time.Now().Add(wait)
	pauses, lockoutPauses := limit.NewBackoff(100*time.Millisecond, time.Second), limit.NewBackoff(time.Second, lockoutPause)
	for attempt := 0; ; attempt++ {
		err := s.createSystemDatabases(ctx)
		if err == nil {
			return nil
		}
		if refusal, ok := errors.AsType[*loginError](err); ok {
			if !refusal.lockedOut || wait == 0 || time.Now().After(deadline.Add(lockoutLife)) {
				return fmt.Errorf("CouchDB at %s: %w", s.link.root, refusal)
			}
			// Our password may well be right: instances that still have the old one lock the account for everybody.
			s.log.Warn("waiting for CouchDB to unlock its admin", "error", refusal)
			if err := limit.SleepContext(ctx, lockoutPauses.NextBackOff()); err != nil {
				return err
			}
			s.sessions[AsAdmin].latest.Store(nil)
			continue
		}
		pause := pauses.NextBackOff()
		if time.Now().Add(pause).After(deadline) {
			return fmt.Errorf("CouchDB at %s is not ready after %s; check that it runs and that --couchdb-url is right: %w",
				s.link.root, wait, cmp.Or(errors.Unwrap(err), err))
		}
		if attempt == 0 {
			s.log.Info("waiting for CouchDB", "url", s.link.root.String(), "error", cmp.Or(errors.Unwrap(err), err))
		}
		if err := limit.SleepContext(ctx, pause); err != nil {
			return err
		}
	}
}

// Admin returns a client with the server admin's rights.
func (s *Store) Admin() *kivik.Client { return s.admin }

// Transport returns a transport that signs requests in. Their URLs need only a path and a query.
// A 401 or 403 that it returns is about the request, never about the session.
func (s *Store) Transport(as Identity) http.RoundTripper { return s.sessions[as] }

// TakesMultipart reports whether a client's multipart document may be sent as it is. Over a connection it may not:
// CouchDB can stop reading one midway, and then take the rest for the connection's next request.
func (s *Store) TakesMultipart() bool { return s.link.inProcess }

// Timeout is how long the store may stay silent, and how long a request may wait for a connection to it.
func (s *Store) Timeout() time.Duration { return s.link.timeout }

// Ping reports whether the store is serving.
func (s *Store) Ping(ctx context.Context) error {
	_, err := s.Call(ctx, http.MethodGet, "/_up", nil, nil)
	return err
}

// Close drops the idle connections.
func (s *Store) Close() { s.link.close() }
