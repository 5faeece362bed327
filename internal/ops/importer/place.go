package importer

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"couchgate/internal/ident"
	"couchgate/internal/ops/importer/mycouch"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

const (
	designPrefix     = "_design/"
	changedMeanwhile = "the source no longer has a revision that it listed; run the import again"
)

// batch is one attempt to place a page of documents. To place one is to find its tenant and copy it there.
type batch struct {
	*run
	copier *transfer.Copier
	// owners maps the name of each database that the copier writes to its tenant.
	owners map[string]ident.TenantID
	placed map[string]ident.TenantID
	faults map[string]string
}

func (r *run) newBatch() *batch {
	b := &batch{run: r, owners: map[string]ident.TenantID{}, placed: map[string]ident.TenantID{}, faults: map[string]string{}}
	if !r.DryRun {
		b.copier = &transfer.Copier{
			From: r.Source.Database, To: r.Store.Transport(couch.AsAdmin),
			Prepare: func(ctx context.Context, name string) error { return r.prepare(ctx, b.owners[name]) },
		}
	}
	return b
}

// tenantFields is what a document's leaf revisions say about its tenant.
type tenantFields struct {
	named map[ident.TenantID]bool
	// untagged are the deleted leaves without a tenant field. untaggedWithContent are those of them that still have a body.
	untagged, untaggedWithContent []transfer.Revision
	// appData says that a live leaf is neither a user nor a tenant.
	appData bool
	fault   string
}

func (b *batch) place(ctx context.Context, documents []transfer.Leaves) error {
	documents = slices.DeleteFunc(slices.Clone(documents), func(doc transfer.Leaves) bool { return strings.HasPrefix(doc.ID, designPrefix) })
	var searches []*tenantSearch
	err := b.Source.Read(ctx, documents, func(doc transfer.Document) error {
		if b.owner != "" {
			return b.queueForTenant(ctx, doc, map[ident.TenantID]bool{b.owner: true})
		}
		e := b.readTenantFields(doc)
		switch {
		case len(e.named) == 0 && !e.appData && b.records(doc.ID): // A user or a tenant is in the registry already.
		case e.fault != "":
			b.faults[doc.ID] = e.fault
		case len(e.named) == 0:
			searches = append(searches, newTenantSearch(doc.Leaves, e.named, e.untagged))
		case len(e.untaggedWithContent) > 0:
			// A deleted leaf's body could belong to another tenant than the live leaves, so its ancestors are checked too.
			searches = append(searches, newTenantSearch(doc.Leaves, e.named, e.untaggedWithContent))
		default:
			return b.queueForTenant(ctx, doc, e.named)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := b.placeDeleted(ctx, searches); err != nil || b.copier == nil {
		return err
	}
	if err := b.copier.Flush(ctx); err != nil {
		return err
	}
	for id, reason := range b.copier.Refused {
		b.faults[id] = "the store refuses it: " + reason
	}
	return nil
}

func (b *batch) readTenantFields(doc transfer.Document) tenantFields {
	e := tenantFields{named: map[ident.TenantID]bool{}}
	if !doc.Whole() {
		e.fault = changedMeanwhile
	}
	for _, leaf := range doc.Revisions {
		fields := leaf.Fields()
		live := string(fields["_deleted"]) != "true"
		e.appData = e.appData || live && !mycouch.IsRecord(fields)
		switch tenant, valid := b.tenantIn(fields); {
		case !valid:
			e.fault = fmt.Sprintf("the field %q of revision %s is neither text nor a whole number", b.TenantField, leaf.Rev)
		case tenant != "":
			e.named[tenant] = true
		case live:
			e.fault = fmt.Sprintf("revision %s has no field %q", leaf.Rev, b.TenantField)
		default:
			if e.untagged = append(e.untagged, leaf); hasContent(fields) {
				e.untaggedWithContent = append(e.untaggedWithContent, leaf)
			}
		}
	}
	return e
}

func hasContent(fields map[string]json.RawMessage) bool {
	for name := range fields {
		if !strings.HasPrefix(name, "_") || name == "_attachments" {
			return true
		}
	}
	return false
}

// tenantIn returns the tenant that a revision names, if any.
func (b *batch) tenantIn(fields map[string]json.RawMessage) (tenant ident.TenantID, valid bool) {
	value, valid := tenantValue(fields[b.TenantField])
	// A subject can itself begin with "tenant_", and then so does the short id of its personal tenant.
	if _, known := b.tenants[mycouch.TenantID(value)]; !known && value != "" {
		if _, known := b.tenants[ident.TenantID(ident.TenantPrefix+value)]; known {
			return ident.TenantID(ident.TenantPrefix + value), true
		}
	}
	return mycouch.TenantID(value), valid
}

var wholeNumber = regexp.MustCompile(`^\d+$`)

// tenantValue reads the tenant field, which may be absent, null or empty.
func tenantValue(field json.RawMessage) (value string, valid bool) {
	if wholeNumber.Match(field) {
		return string(field), true
	}
	valid = field == nil || json.Unmarshal(field, &value) == nil
	return value, valid
}

// queueForTenant queues a document for copying, provided that its revisions name exactly one tenant.
func (b *batch) queueForTenant(ctx context.Context, doc transfer.Document, named map[ident.TenantID]bool) error {
	tenants := sortedKeys(named)
	if !doc.Whole() {
		b.faults[doc.ID] = changedMeanwhile
		return nil
	}
	if len(tenants) > 1 {
		b.faults[doc.ID] = fmt.Sprintf("its revisions disagree on the tenant: %q", tenants)
		return nil
	}
	fault, err := b.whyTenantIsUnusable(ctx, tenants[0])
	if fault != "" || err != nil {
		b.faults[doc.ID] = fault
		return err
	}
	if b.placed[doc.ID] = tenants[0]; b.copier == nil {
		return nil
	}
	name := b.Store.DatabaseName(tenants[0], b.Database)
	b.owners[name] = tenants[0]
	return b.copier.Add(ctx, name, doc.Revisions)
}
