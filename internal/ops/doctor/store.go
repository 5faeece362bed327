package doctor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/go-kivik/kivik/v4"
	"github.com/go-kivik/kivik/v4/couchdb"

	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded"
	"couchgate/internal/store/embedded/storage"
)

// storeTimeout is the longest wait for one answer of the store.
const storeTimeout = 15 * time.Second

var errWouldWrite = errors.New("that takes a write, which doctor never makes")

// readOnlyStore is the only way in which this package reaches a store: as its admin, and by GET alone.
type readOnlyStore struct {
	root           string
	user, password string
	transport      http.RoundTripper
}

func (r readOnlyStore) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Method != http.MethodGet {
		couch.CloseBody(request)
		return nil, errWouldWrite
	}
	request = request.Clone(request.Context())
	request.SetBasicAuth(r.user, r.password)
	return r.transport.RoundTrip(request)
}

// get decodes a success into reply. Any other status is returned with an error.
func (r readOnlyStore) get(ctx context.Context, path string, reply any) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	response, err := couch.Open(ctx, r, http.MethodGet, r.root+path, nil)
	if refusal, ok := errors.AsType[*couch.Refusal](err); ok {
		return refusal.Status, fmt.Errorf("GET %s answered %d", path, refusal.Status)
	} else if err != nil {
		return 0, err
	}
	text, err := couch.ReadAll(response, 64<<20)
	if err = cmp.Or(err, json.Unmarshal(text, reply)); err != nil {
		return response.StatusCode, fmt.Errorf("GET %s did not answer as CouchDB does: %w", path, err)
	}
	return response.StatusCode, nil
}

// registryState is the outcome of opening the registry.
type registryState struct {
	// Registry is nil if it could not be read, or if there is none yet.
	*registry.Registry
	store readOnlyStore
	// noneYet says that no server has run on the store.
	noneYet bool
}

func (d *doctor) checkStore(ctx context.Context) (found registryState, closeStore func()) {
	var store readOnlyStore
	if s := d.settings; s.CouchDBURL != "" {
		// Like the server's own transport, this one uses no proxy.
		transport := &http.Transport{}
		store, closeStore = readOnlyStore{s.CouchDBURL, s.CouchDBUser, s.CouchDBPassword, transport}, transport.CloseIdleConnections
		if !d.checkCouchDB(ctx, store) {
			return registryState{}, closeStore
		}
	} else {
		opened, noneYet := d.checkEmbedded()
		if opened == nil {
			return registryState{noneYet: noneYet}, func() {}
		}
		store, closeStore = readOnlyStore{"http://embedded", embedded.AdminName, embedded.AdminPassword, opened}, func() { _ = opened.Close() }
	}
	if found = d.checkRegistry(ctx, store); found.Registry == nil {
		return found, closeStore
	}
	closeConnection := closeStore
	return found, func() { found.Close(); closeConnection() }
}

func (d *doctor) checkEmbedded() (store *embedded.Store, noneYet bool) {
	const area = "store"
	dir, err := filepath.Abs(d.settings.DataDir)
	if err == nil {
		err = checkWritable(dir)
	}
	if err != nil {
		d.fail(area, "Point --data-dir to a folder that this user may write.", "%v", err)
		return nil, false
	}
	switch disk := storage.DiskOf(dir); {
	case disk.Full:
		d.fail(area, "Free some space, or enlarge the disk. Writes resume without a restart.",
			"the disk that holds %s is full (%d bytes free), so writes get 507", dir, disk.Free)
	case disk.Low:
		d.warn(area, "Free some space, or enlarge the disk.", "the disk that holds %s is nearly full (%d MiB free)", dir, disk.Free>>20)
	}
	switch store, err = embedded.Open(dir, embedded.Options{AsIs: true}); {
	case errors.Is(err, fs.ErrNotExist):
		d.warn(area, "Nothing, if this is a new deployment. Otherwise check --data-dir and --couchdb-url.",
			"there is no embedded store in %s yet; serve would create one", dir)
		return nil, true
	case errors.Is(err, embedded.ErrOldFormat):
		d.warn(area, "Back it up with the version that wrote it; serve then upgrades it.", "%v", err)
	case err != nil:
		d.fail(area, "Check --data-dir and its permissions. If the file is damaged, restore a backup.", "%v", err)
	default:
		d.ok(area, "embedded, in %s, format %d", dir, embedded.Format())
	}
	return store, false
}

// checkWritable looks at the folder, or at the nearest one above it that exists.
func checkWritable(dir string) error {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir):
		return checkWritable(filepath.Dir(dir))
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is not a folder", dir)
	case !mayWrite(dir):
		return fmt.Errorf("%s cannot be written", dir)
	}
	return nil
}

func (d *doctor) checkRegistry(ctx context.Context, store readOnlyStore) registryState {
	const area = "registry"
	name := dbname.Registry(d.settings.DBPrefix)
	var security struct {
		Members struct{ Names, Roles []string }
	}
	var opened *registry.Registry
	status, err := store.get(ctx, couch.Path(name)+"/_security", &security)
	if err == nil {
		opened, err = openRegistry(ctx, store, name)
	}
	switch {
	case status == http.StatusNotFound, errors.Is(err, registry.ErrEmpty):
		d.warn(area, "Nothing, if this is a new deployment. Otherwise check --db-prefix and the store's settings.",
			"there is no %s yet; serve would create it", name)
		return registryState{noneYet: true}
	case errors.Is(err, errWouldWrite):
		d.warn(area, "Take a backup, start serve once, and run doctor again.", "%s must be upgraded or have a conflict merged: %v", name, errWouldWrite)
	case err != nil:
		d.fail(area, "Serve would not start. If the registry is damaged, restore a backup.", "%v", err)
	default:
		d.ok(area, "format %d, deployment %s", registry.Format(), opened.UUID())
	}
	members := security.Members
	onlyAdmins := len(members.Names) == 0 && len(members.Roles) == 1 && members.Roles[0] == "_admin"
	if status == http.StatusOK && d.settings.CouchDBURL != "" && !onlyAdmins {
		d.fail(area, fmt.Sprintf(`PUT {"members":{"roles":["_admin"]}} to %s/_security.`, couch.Path(name)),
			"others than CouchDB's admins can read %s, which holds the signing keys", name)
	}
	return registryState{Registry: opened, store: store}
}

func openRegistry(ctx context.Context, store readOnlyStore, name string) (*registry.Registry, error) {
	client, err := kivik.New("couch", store.root+"/", couchdb.OptionHTTPClient(&http.Client{Transport: store}))
	if err != nil {
		return nil, err
	}
	return registry.Open(ctx, client.DB(name), registry.Options{Logger: slog.New(slog.DiscardHandler)})
}
