package mover

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

const pageSize = 500

// refusedByTarget starts the report of a document that CouchDB does not take.
const refusedByTarget = "CouchDB refuses it: "

func (r *run) moveDatabase(ctx context.Context, name string) error {
	var revsLimit int
	if err := r.source(name).Call(ctx, http.MethodGet, "/_revs_limit", nil, &revsLimit); err != nil {
		return err
	}
	if name != usersDatabase {
		if err := transfer.Retry(ctx, func() error { return r.create(ctx, name, revsLimit) }); err != nil {
			return err
		}
		refused := map[string]string{}
		if err := transfer.Retry(ctx, func() error { return r.copyLocals(ctx, name, refused) }); err != nil {
			return err
		}
		r.reportDifferences(name, refused)
		r.summary.Databases++
	}
	// Design documents go last. A validation function has accepted each edit in its time, but
	// might refuse the result: it would see no earlier revision, and may be newer than the document.
	var designs []transfer.Leaves
	err := r.source(name).EachPage(ctx, pageSize, func(documents []transfer.Leaves) (err error) {
		r.summary.Documents += len(documents)
		if name == usersDatabase {
			if documents, err = r.movableUsers(ctx, documents); err != nil {
				return err
			}
		}
		var plain []transfer.Leaves
		for _, doc := range documents {
			if strings.HasPrefix(doc.ID, "_design/") {
				designs = append(designs, doc)
			} else {
				plain = append(plain, doc)
			}
		}
		return r.moveAndReport(ctx, name, plain, revsLimit)
	})
	for page := range slices.Chunk(designs, pageSize) {
		if err == nil {
			err = r.moveAndReport(ctx, name, page, revsLimit)
		}
	}
	if err != nil || r.targetInUse || name == usersDatabase {
		return err
	}
	return r.target(name).EachPage(ctx, pageSize, func(documents []transfer.Leaves) error {
		extra, err := r.source(name).Missing(ctx, documents)
		for _, doc := range extra {
			r.reportDifference(name, doc.ID, "CouchDB has a revision that the embedded store no longer has; delete the database from CouchDB and move again")
		}
		return err
	})
}

func (r *run) moveAndReport(ctx context.Context, name string, documents []transfer.Leaves, revsLimit int) error {
	var faults map[string]string
	err := transfer.Retry(ctx, func() (err error) {
		faults, err = r.movePage(ctx, name, documents, revsLimit)
		return err
	})
	r.reportDifferences(name, faults)
	if r.summary.Documents < r.total {
		r.Report.Progress(r.summary.Documents, r.total)
	}
	return err
}

func (r *run) reportDifferences(database string, reasons map[string]string) {
	for _, id := range slices.Sorted(maps.Keys(reasons)) {
		r.reportDifference(database, id, reasons[id])
	}
}

// create makes the database with the source's settings. On a target in use, an existing one keeps its own.
func (r *run) create(ctx context.Context, name string, revsLimit int) error {
	to := r.target(name)
	shards := r.Shards
	if name == r.To.RegistryName() {
		shards = 1
	}
	err := to.Call(ctx, http.MethodPut, fmt.Sprintf("?q=%d", shards), nil, nil)
	switch exists := transfer.Status(err) == http.StatusPreconditionFailed; {
	case exists && r.targetInUse:
		return nil
	case err != nil && !exists:
		return err
	}
	var security json.RawMessage
	if err := r.source(name).Call(ctx, http.MethodGet, "/_security", nil, &security); err != nil {
		return err
	}
	if err := to.Call(ctx, http.MethodPut, "/_security", security, nil); err != nil {
		return err
	}
	if err := to.SetRevsLimit(ctx, revsLimit); err != nil || r.To.Owns(name) {
		return err
	}
	return to.Call(ctx, http.MethodPut, originPath, identity{Format: 1, UUID: r.deployment}, nil)
}

// copyLocals copies the _local documents but for replicators' checkpoints, whose sequences
// mean nothing to the target. Without them a device compares all its revisions once.
// It adds those that the target does not take to refused.
func (r *run) copyLocals(ctx context.Context, name string, refused map[string]string) error {
	to := r.target(name)
	return r.source(name).Each(ctx, "_local_docs", "", func(id string, doc json.RawMessage) error {
		if transfer.IsCheckpoint(doc) || r.targetInUse && id == couch.RestoredID {
			return nil
		}
		if r.targetInUse {
			if err := to.Call(ctx, http.MethodGet, couch.DocumentPath(id), nil, nil); !transfer.IsMissing(err) {
				return err
			}
		}
		err := to.Call(ctx, http.MethodPut, couch.DocumentPath(id), doc, nil)
		if status := transfer.Status(err); status == http.StatusBadRequest || status == http.StatusRequestEntityTooLarge {
			refused[id] = refusedByTarget + err.Error()
			return nil
		}
		return err
	})
}

// movePage returns what is wrong with the copy of each document that did not arrive as it is.
func (r *run) movePage(ctx context.Context, name string, documents []transfer.Leaves, revsLimit int) (map[string]string, error) {
	refused, err := r.copyMissing(ctx, name, documents)
	if err != nil {
		return nil, err
	}
	// The target may refuse even to be asked for these.
	documents = slices.DeleteFunc(slices.Clone(documents), func(doc transfer.Leaves) bool { return refused[doc.ID] != "" })
	faults := map[string]string{}
	if r.targetInUse {
		// Revisions may have been replaced and compacted there, but they stay in the histories.
		missing, err := r.target(name).Missing(ctx, documents)
		if err != nil {
			return nil, err
		}
		for _, doc := range missing {
			faults[doc.ID] = "the copy lacks revision " + doc.Revs[0]
		}
	} else if faults, err = transfer.Compare(ctx, r.source(name), r.target(name), documents, revsLimit); err != nil {
		return nil, err
	}
	for id, reason := range refused {
		faults[id] = refusedByTarget + reason
	}
	return faults, nil
}

func (r *run) copyMissing(ctx context.Context, name string, documents []transfer.Leaves) (refused map[string]string, err error) {
	missing, err := r.target(name).Missing(ctx, documents)
	if err != nil {
		return nil, err
	}
	copier := &transfer.Copier{From: r.source(name), To: r.target(name).Transport}
	err = r.source(name).Read(ctx, missing, func(doc transfer.Document) error {
		r.summary.Copied += len(doc.Revisions)
		return copier.Add(ctx, name, doc.Revisions)
	})
	if err == nil {
		err = copier.Flush(ctx)
	}
	return copier.Refused, err
}
