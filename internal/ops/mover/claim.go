package mover

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

const (
	// settingsID is the registry's record of the deployment.
	settingsID = "deployment:settings"
	// originPath is a document that records which deployment a shared database was moved from. The prefix tells that of the others.
	originPath = "/_local/couchgate-move"
)

var errOccupied = errors.New("nothing was copied; use another CouchDB, or delete what is in the way if it is not needed")

// identity is the part of that record, and of the document at originPath, that names the deployment.
type identity struct {
	Format int    `json:"format"`
	UUID   string `json:"uuid"`
}

func identityAt(ctx context.Context, db transfer.Database, path string) (string, error) {
	var found identity
	if err := db.Call(ctx, http.MethodGet, path, nil, &found); err != nil && !transfer.IsMissing(err) {
		return "", err
	}
	return found.UUID, nil
}

// claimTarget refuses a target that holds anything else under the deployment's names. Otherwise it
// copies the deployment's record before anything else, so that a later run recognises the target as its own.
func (r *run) claimTarget(ctx context.Context, databases []databaseState) (err error) {
	registry, settings := r.From.RegistryName(), couch.DocumentPath(settingsID)
	if r.deployment, err = identityAt(ctx, r.source(registry), settings); err != nil {
		return err
	} else if r.deployment == "" {
		return errors.New("no server has run on the embedded store: check --data-dir")
	}
	present, err := identityAt(ctx, r.target(registry), settings)
	if err != nil {
		return err
	}
	if present != "" && present != r.deployment {
		return fmt.Errorf("CouchDB holds another deployment, in %q: %w", registry, errOccupied)
	}
	names, err := r.To.AllDatabases(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		shared := !r.To.Owns(name) && name != usersDatabase && slices.ContainsFunc(databases, func(db databaseState) bool { return db.name == name })
		if shared || (r.To.Owns(name) && present == "") {
			if err := r.requireFree(ctx, name); err != nil {
				return err
			}
		}
	}
	if present != "" {
		r.targetInUse, err = r.To.Provisioned(ctx)
		return err
	}
	if _, err := r.To.RegistryDB(ctx); err != nil {
		return err
	}
	record, err := r.source(registry).LeavesOf(ctx, []string{settingsID})
	if err != nil {
		return err
	}
	_, err = r.copyMissing(ctx, registry, record)
	return err
}

// requireFree accepts a database of the target that is empty, or that an earlier run made.
func (r *run) requireFree(ctx context.Context, name string) error {
	info, err := r.target(name).Info(ctx)
	if err != nil || info.Documents() == 0 {
		return err
	}
	origin, err := identityAt(ctx, r.target(name), originPath)
	if err == nil && origin != r.deployment {
		err = fmt.Errorf("CouchDB has a database %q that is not this deployment's: %w", name, errOccupied)
	}
	return err
}
