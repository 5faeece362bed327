package archive

import (
	"context"
	"net/http"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/store/couch"
)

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
