// Package mover copies a whole deployment from one store to another, and checks
// the copy. It only ever adds to the target, so a move can be run any number of times.
package mover

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// Options names the two stores, which have the same prefix.
type Options struct {
	From, To *couch.Store
	// Shards is for each new database but the registry.
	Shards int
	Report *transfer.Report
}

// Summary counts what one run did.
type Summary struct {
	Databases, Documents int
	// Copied counts the revisions that the target lacked.
	Copied int
	// Faults counts the findings that make the copy unfit to use.
	Faults int
	// ViewFaults counts those of the Faults that are views with other rows, over the same documents.
	ViewFaults int
	// Changed says that the source was written to during the run.
	Changed bool
}

type run struct {
	Options
	summary    Summary
	deployment string
	// targetInUse says that a server has run on the target, which may therefore rightly differ from the source.
	targetInUse bool
	total       int
}

// Run copies what the target lacks, and compares all of it.
func Run(ctx context.Context, options Options) (Summary, error) {
	r := &run{Options: options}
	before, err := r.listDatabases(ctx)
	if err != nil {
		return r.summary, err
	}
	if err := r.claimTarget(ctx, before); err != nil {
		return r.summary, err
	}
	for _, db := range before {
		r.total += db.Documents()
	}
	for _, db := range before {
		faults := r.summary.Faults
		err := r.moveDatabase(ctx, db.name)
		if err == nil && r.summary.Faults == faults && !r.targetInUse && db.name != usersDatabase {
			err = transfer.Retry(ctx, func() error { return r.compareViews(ctx, db) })
		}
		if err != nil {
			return r.summary, fmt.Errorf("moving %q: %w", db.name, err)
		}
	}
	r.Report.Progress(r.summary.Documents, r.summary.Documents)
	if err := r.reportDeletedDatabases(ctx, before); err != nil {
		return r.summary, err
	}
	after, err := r.listDatabases(ctx)
	r.summary.Changed = !slices.EqualFunc(before, after, func(a, b databaseState) bool { return a.name == b.name && bytes.Equal(a.Seq, b.Seq) })
	return r.summary, err
}

// databaseState is a database of the source at one moment.
type databaseState struct {
	name string
	transfer.Info
}

// listDatabases lists the databases to move, the registry first.
func (r *run) listDatabases(ctx context.Context) (databases []databaseState, err error) {
	names, err := r.From.AllDatabases(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(names, r.From.RegistryName()) {
		return nil, fmt.Errorf("the embedded store has no database %q: check --data-dir and --db-prefix", r.From.RegistryName())
	}
	for _, name := range names {
		// Of the system databases only _users has a meaning in the embedded store. A copy for queries is made again.
		if strings.HasPrefix(name, "_") && name != usersDatabase || r.From.KindOf(name).IsQuery() {
			continue
		}
		info, err := r.source(name).Info(ctx)
		if err != nil {
			return nil, err
		}
		if name == r.From.RegistryName() {
			databases = slices.Insert(databases, 0, databaseState{name, info})
		} else {
			databases = append(databases, databaseState{name, info})
		}
	}
	return databases, nil
}

func (r *run) source(name string) transfer.Database { return transfer.In(r.From, name).ReadOnly() }

func (r *run) target(name string) transfer.Database { return transfer.In(r.To, name) }

func (r *run) reportDifference(database, id, reason string) {
	if r.summary.Faults++; id != "" {
		database += "/" + id
	}
	r.Report.Finding("differs", database, reason)
}

// reportDeletedDatabases reports the deployment's databases that an earlier run copied and the source has since deleted.
func (r *run) reportDeletedDatabases(ctx context.Context, moved []databaseState) error {
	if r.targetInUse {
		return nil
	}
	names, err := r.To.AllDatabases(ctx)
	wanted := map[string]bool{}
	for _, db := range moved {
		wanted[db.name] = true
	}
	for _, name := range names {
		if r.To.Owns(name) && !wanted[name] {
			r.reportDifference(name, "", "the embedded store no longer has this database; delete it from CouchDB")
		}
	}
	return err
}
