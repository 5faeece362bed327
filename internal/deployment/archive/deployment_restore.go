package archive

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// restorePath is a document of the registry that exists from the start of a restore to its end.
const restorePath = "/_local/couchgate-restore"

type restoreMark struct {
	Rev    string `json:"_rev,omitempty"`
	Format int    `json:"format"`
	// Archive is the SHA-256 of the one that is being restored. It is empty if there is no mark.
	Archive string `json:"archive"`
	// Skipped lists the shared databases that were filled before the restore began.
	Skipped []string `json:"skipped,omitempty"`
}

func readMark(ctx context.Context, store *couch.Store) (mark restoreMark, err error) {
	_, err = store.Call(ctx, http.MethodGet, couch.Path(store.RegistryName())+restorePath, nil, &mark, http.StatusNotFound)
	return mark, err
}

// RequireRestoreFinished fails for a deployment that has been restored only in part. Serving that would hand out empty databases.
func RequireRestoreFinished(ctx context.Context, store *couch.Store) error {
	mark, err := readMark(ctx, store)
	if err == nil && mark.Archive != "" {
		err = errors.New("a restore into this store has not finished: run couchgate import with the same archive again")
	}
	return err
}

// RestoreDeployment restores a backup, under the target's prefix, into a store that has no deployment of
// that name. It also completes a restore of the same archive.
func (c *Checked) RestoreDeployment(ctx context.Context, to Target, prefix string) (outcome Outcome, err error) {
	mark, err := c.claim(ctx, to.Store, prefix)
	if err != nil {
		return outcome, err
	}
	for _, name := range mark.Skipped {
		to.Report.Finding("skipped", name, "this shared database exists and has documents, so it is left as it is")
	}
	outcome, err = c.load(ctx, to.Store, to.Report, func(db database) (string, error) {
		name := db.Name
		if dbname.Owned(c.Deployment.Prefix, name) {
			name = prefix + strings.TrimPrefix(name, c.Deployment.Prefix)
		} else if slices.Contains(mark.Skipped, name) {
			return "", nil
		}
		shards := to.Shards
		if _, _, ofTenant := to.Store.SplitDatabaseName(name); to.Store.Owns(name) && !ofTenant {
			shards = 1
		}
		return name, to.Store.RestoreDatabase(ctx, name, shards, db.Security, c.Deployment.Prefix)
	})
	if err != nil {
		return outcome, fmt.Errorf("the restore stopped, and the same command completes it: %w", err)
	}
	if _, err := to.Store.Call(ctx, http.MethodPut, restoredPath(to.Store), struct{}{}, nil, http.StatusConflict); err != nil {
		return outcome, err
	}
	if mark, err = readMark(ctx, to.Store); err == nil {
		_, err = to.Store.Call(ctx, http.MethodDelete, couch.Path(to.Store.RegistryName())+restorePath+"?rev="+mark.Rev, nil, nil)
	}
	if err == nil {
		audit.Record(ctx, to.Logger, "deployment_restored")
	}
	return outcome, err
}

// claim marks the store as one that this archive is being restored into, unless it holds anything in the way.
func (c *Checked) claim(ctx context.Context, store *couch.Store, prefix string) (restoreMark, error) {
	const remedy = "nothing was written; use an empty store or another --db-prefix"
	mark, err := readMark(ctx, store)
	switch {
	case err != nil || mark.Archive == c.sha256:
		return mark, err
	case mark.Archive != "":
		return mark, fmt.Errorf("another archive is partly restored as the deployment %q: %s", prefix, remedy)
	}
	if i := slices.IndexFunc(c.shared, store.Owns); i >= 0 {
		return mark, fmt.Errorf("the shared database %q has a name that the prefix %q reserves: %s", c.shared[i], prefix, remedy)
	}
	names, err := store.AllDatabases(ctx)
	if err != nil {
		return mark, err
	}
	mark = restoreMark{Format: format, Archive: c.sha256}
	for _, name := range names {
		if !store.Owns(name) && !slices.Contains(c.shared, name) {
			continue
		}
		info, err := transfer.In(store, name).Info(ctx)
		switch {
		case err != nil:
			return mark, err
		case info.Documents() == 0:
		case store.Owns(name):
			return mark, fmt.Errorf("the store has a deployment named %q already, with the database %q: %s", prefix, name, remedy)
		default:
			mark.Skipped = append(mark.Skipped, name)
		}
	}
	if _, err := store.RegistryDB(ctx); err != nil {
		return mark, err
	}
	_, err = store.Call(ctx, http.MethodPut, couch.Path(store.RegistryName())+restorePath, mark, nil)
	return mark, err
}

func restoredPath(store *couch.Store) string {
	return couch.Path(store.RegistryName()) + "/" + couch.RestoredID
}

// NoteIfRestored has the databases with rules recover, if the deployment is opened for the first time after a restore.
func NoteIfRestored(ctx context.Context, store *couch.Store, reg *registry.Registry) error {
	var mark restoreMark
	if status, err := store.Call(ctx, http.MethodGet, restoredPath(store), nil, &mark, http.StatusNotFound); err != nil || status == http.StatusNotFound {
		return err
	}
	if err := noteRestore(ctx, reg, ""); err != nil {
		return err
	}
	_, err := store.Call(ctx, http.MethodDelete, restoredPath(store)+"?rev="+mark.Rev, nil, nil, http.StatusNotFound, http.StatusConflict)
	return err
}

func noteRestore(ctx context.Context, reg *registry.Registry, tenant ident.TenantID) error {
	return reg.NoteRestore(ctx, tenant, time.Now().Add(-rules.RecoveryTime))
}
