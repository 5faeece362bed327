package archive

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/registry/audit"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const localPrefix = "_local/"

// Backup writes a whole deployment. It reads the registry as it is stored, and so migrates nothing.
type Backup struct {
	Store  *couch.Store
	Prefix string
	// Shared names further databases. Those that the deployment has served are found without it.
	Shared   []string
	Logger   *slog.Logger
	Progress Progress
}

// WriteArchive streams the archive. It has every write that was acknowledged before the call.
func (b Backup) WriteArchive(ctx context.Context, out io.Writer) (Summary, error) {
	var settings struct {
		Format int
		UUID   string
	}
	err := sourceIn(b.Store, b.Store.RegistryName()).Call(ctx, http.MethodGet, couch.DocumentPath("deployment:settings"), nil, &settings)
	if transfer.IsMissing(err) {
		err = fmt.Errorf("there is no deployment named %q in the store; check --db-prefix", b.Prefix)
	}
	if err == nil {
		err = RequireRestoreFinished(ctx, b.Store)
	}
	if err != nil {
		return Summary{}, err
	}
	names, err := b.databases(ctx)
	if err != nil {
		return Summary{}, err
	}
	audit.Record(ctx, b.Logger, "deployment_backed_up")
	w, err := newWriter(ctx, out, Manifest{Origin: settings.UUID, Deployment: &Deployment{Prefix: b.Prefix, RegistryFormat: settings.Format}})
	if err != nil {
		return Summary{}, err
	}
	d := &dump{writer: w, store: b.Store, progress: b.Progress}
	return d.all(names, func(i int) error {
		if err := d.wholeDatabase(names[i]); err != nil {
			return fmt.Errorf("reading %q: %w", names[i], err)
		}
		return nil
	})
}

// databases lists the upstream names in the order of reading. They are not read at one moment, so the order matters:
//
//   - The registry is first. It is read after this list is made, so it knows the tenant of every database in it.
//   - What is kept beside a source comes before it, so that a restored index lists no revision that its source lacks.
func (b Backup) databases(ctx context.Context) ([]string, error) {
	var userDatabases, others []string
	all, err := b.Store.AllDatabases(ctx)
	if err != nil {
		return nil, err
	}
	named := slices.Clone(b.Shared)
	err = sourceIn(b.Store, b.Store.RegistryName()).Each(ctx, "_local_docs", couch.SharedNotePrefix, func(id string, _ json.RawMessage) error {
		named = append(named, strings.TrimPrefix(id, couch.SharedNotePrefix))
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, name := range all {
		switch {
		case name == b.Store.RegistryName() || b.Store.IsScratchDatabase(name) || couch.UserDatabaseKindOf(b.Prefix, name).IsQuery():
		case couch.UserDatabaseKindOf(b.Prefix, name) != "":
			userDatabases = append(userDatabases, name)
		case b.Store.Owns(name) || slices.Contains(named, name):
			others = append(others, name)
		case !strings.HasPrefix(name, "_") && !strings.Contains(name, "$"): // The others are the store's own, or another deployment's.
			// CouchDB can fail for a moment on a database that someone else is creating or deleting.
			err := transfer.Retry(ctx, func() error {
				shared, err := b.Store.AdmitsMember(ctx, name)
				if shared {
					others = append(others, name)
				}
				return err
			})
			if err != nil {
				return nil, err
			}
		}
	}
	return slices.Concat([]string{b.Store.RegistryName()}, userDatabases, others), nil
}

// wholeDatabase writes a database with its _security and _local documents.
func (d *dump) wholeDatabase(name string) error {
	db := database{Name: name}
	if err := sourceIn(d.store, name).Call(d.ctx, http.MethodGet, "/_security", nil, &db.Security); transfer.IsMissing(err) {
		return nil
	} else if err != nil {
		return err
	}
	return d.database(name, db, func(source transfer.Database) error {
		// These come first, so that none of them notes more progress than the documents show.
		err := source.Each(d.ctx, "_local_docs", "", func(_ string, doc json.RawMessage) error {
			// Sequences mean nothing in the restored database. Without them, devices compare all their revisions once.
			if transfer.IsCheckpoint(doc) {
				return nil
			}
			return d.addLine(localsSuffix, leaves.FieldsOf(string(doc)).Without("_rev").AppendJSON(nil))
		})
		if err == nil {
			err = d.flushLines(localsSuffix)
		}
		if err != nil {
			return err
		}
		return d.documents(source, nil)
	})
}
