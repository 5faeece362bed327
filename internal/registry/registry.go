// Package registry stores the users, tenants, invitations and keys.
//
// A tenant's record decides who its members are. Each user's record holds a copy of their memberships, which is
// corrected whenever it is read. The store has no transactions, so every change is a compare-and-swap of one record,
// and an operation that writes several orders them so that the next request can complete whatever a crash left half
// done.
package registry

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/go-kivik/kivik/v4"

	"couchgate/acl/rules"
	"couchgate/internal/cache"
	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// Limits bounds what users can make. Zero is no limit.
type Limits struct {
	OwnedTenants int
	// OwnsDeleted counts a user's deleted teams toward OwnedTenants, since each still holds up to a quota of data.
	OwnsDeleted bool
	Members     int
	JoinedTeams int
	// DeviceKeys is for each user. Here zero means none.
	DeviceKeys int
}

// Options configures a Registry.
type Options struct {
	Logger *slog.Logger
	Limits Limits
	// Dev says that the server runs with --dev. An API key that is made then works only then.
	Dev bool
	// NewKey makes the signing keys of a new deployment. Without it, opening an empty registry fails with ErrEmpty.
	NewKey func() ([]byte, error)
	// ActiveTenantChanged, if set, is called with a user's first active tenant and with each later one.
	ActiveTenantChanged func(ctx context.Context, user *User)
	// AccessEnded, if set, is called when a user loses a tenant, or with an empty user when all do. It must not block.
	AccessEnded func(tenant ident.TenantID, user ident.UserID)
}

// Registry is safe for concurrent use, and for several instances on one database.
// The records that it returns may be shared: change them only inside an update.
type Registry struct {
	db      *records.DB
	options Options
	log     *slog.Logger
	// deployment is the record as it was at the start. Only its signing keys ever change.
	deployment *deployment
	seen       seenNotes
	syncs      *unwritten[[]DeviceSync]
	// newestTokens says when the newest token that this instance has seen of an organisation's member was issued.
	newestTokens *cache.Cache[memberKey, int64]
	// ownRules are those that this instance started with, or nil without --rules.
	ownRules *map[string]rules.Source

	users             *records.Table[User, *User]
	tenants           *records.Table[Tenant, *Tenant]
	emails            *records.Table[emailClaim, *emailClaim]
	views             *records.Table[View, *View]
	rules             *records.Table[Rules, *Rules]
	deployments       *records.Table[deployment, *deployment]
	apiKeys           *records.Table[APIKey, *APIKey]
	attributes        *records.Table[Attribute, *Attribute]
	loginNames        *records.Table[loginName, *loginName]
	devMarks          *records.Table[devMark, *devMark]
	deviceSyncRecords *records.Table[deviceSyncsRecord, *deviceSyncsRecord]
	seenRecords       *records.Table[seenRecord, *seenRecord]
	importedTenants   *records.Table[imported, *imported]
	rollCalls         *records.Table[rollCall, *rollCall]
	erasureReminders  *records.Table[erasureReminder, *erasureReminder]
	eventReaders      *records.Table[eventReaders, *eventReaders]
	idempotency       *records.Table[IdempotentRequest, *IdempotentRequest]
	allowances        *records.Table[allowanceUse, *allowanceUse]
	locals            boundedLocals[LocalDoc, *LocalDoc]
	bindings          boundedLocals[binding, *binding]
}

// Open reads the registry in a database, and starts one there if it is empty.
func Open(ctx context.Context, store *kivik.DB, options Options) (*Registry, error) {
	db := records.Open(store, options.Logger)
	r := &Registry{
		db:                db,
		options:           options,
		log:               options.Logger,
		users:             records.NewTable(db, "user", mergeUsers),
		tenants:           records.NewTable(db, "tenant", mergeTenants),
		emails:            records.NewTable[emailClaim](db, "email", nil),
		views:             records.NewTable(db, "view", mergeViews),
		rules:             records.NewTable(db, "rules", mergeRules),
		deployments:       records.NewTable(db, "deployment", mergeDeployments),
		apiKeys:           records.NewTable[APIKey](db, "apikey", nil),
		attributes:        records.NewTable[Attribute](db, "attribute", nil),
		loginNames:        records.NewTable[loginName](db, "login", nil),
		devMarks:          records.NewTable[devMark](db, "deployment", nil),
		deviceSyncRecords: records.NewTable[deviceSyncsRecord](db, "devices", nil),
		seenRecords:       records.NewTable[seenRecord](db, "seen", nil),
		importedTenants:   records.NewTable[imported](db, "imported", nil),
		rollCalls:         records.NewTable[rollCall](db, "deployment", nil),
		erasureReminders:  records.NewTable[erasureReminder](db, "erasure", nil),
		eventReaders:      records.NewTable(db, "deployment", mergeEventReaders),
		idempotency:       records.NewTable(db, "idempotency", mergeIdempotent),
		allowances:        records.NewTable(db, "allowance", mergeAllowances),
		locals:            newBoundedLocals[LocalDoc](db, "local", maxLocalDocs),
		bindings:          newBoundedLocals[binding](db, "checkpoint", maxCheckpoints),
	}
	r.newestTokens = cache.New[memberKey, int64](newestTokensKept)
	r.seen.noted, r.seen.unwritten = map[seenBy]bool{}, newUnwritten(maxSeenNotes, func(Seen) int { return 1 })
	r.syncs = newUnwritten(maxUnwrittenSyncs, func(reports []DeviceSync) int { return len(reports) })
	if err := r.openDeployment(ctx); err != nil {
		db.Close()
		return nil, err
	}
	return r, nil
}

// Close ends the registry's background work.
func (r *Registry) Close() { r.db.Close() }

// CatchUp returns once the cache reflects every change made before the call, through any instance.
func (r *Registry) CatchUp(ctx context.Context) error { return r.db.CatchUp(ctx, time.Now()) }

// Watch signals when the user, one of the tenants, the rules or the signing keys may have changed.
func (r *Registry) Watch(user ident.UserID, tenants ...ident.TenantID) (changed <-chan struct{}, stop func()) {
	watcher := r.db.Watch(append(r.watchedIDs(user, tenants), r.rules.DocID(rulesKey))...)
	return watcher.Changed(), watcher.Stop
}

func (r *Registry) watchedIDs(user ident.UserID, tenants []ident.TenantID) []string {
	ids := append(make([]string, 0, len(tenants)+3), r.users.DocID(string(user)), deploymentID)
	if key, isKey := user.APIKey(); isKey {
		ids[0] = r.apiKeys.DocID(key)
	}
	for _, tenant := range tenants {
		ids = append(ids, r.tenants.DocID(string(tenant)))
	}
	return ids
}

// now is the time in whole milliseconds, so that it survives a trip through a JavaScript Date.
func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

// ignoreStale is for a write that is needless if another writer came first.
func ignoreStale(err error) error {
	if errors.Is(err, records.ErrStale) {
		return nil
	}
	return err
}

func exceeds(count, limit int) bool { return limit > 0 && count > limit }
