package copies

import (
	"maps"
	"slices"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// documentsPerRead is small because CouchDB holds all the documents of one request in its memory.
const documentsPerRead = 250

func (p *pass) settle(onDevice map[string][]leaves.History) error {
	return p.reconcile(slices.Sorted(maps.Keys(onDevice)), onDevice)
}

// reconcile brings documents up to date in the copy.
func (p *pass) reconcile(ids []string, onDevice map[string][]leaves.History) error {
	for some := range slices.Chunk(ids, documentsPerRead) {
		if err := leaves.InHalves(some, func(ids []string) error { return p.reconcileTogether(ids, onDevice) }); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) reconcileTogether(ids []string, onDevice map[string][]leaves.History) error {
	// The copy is read first, so that it cannot hold a revision that is newer than what we see of the source.
	// state.held may lack what another instance has just written, so documents that a device names are always read from the store.
	held, err := leaves.Read(p.ctx, p.db, slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
		_, absent := p.lookUp(id)
		return absent && onDevice == nil
	}))
	if err != nil {
		return err
	}
	source, err := leaves.Read(p.ctx, p.sourceDB, ids)
	if err != nil {
		return err
	}
	var revisions []transfer.Revision
	after := make([][]leaves.Leaf, len(ids))
	for i, id := range ids {
		doc := document{id: id, source: source[id], held: held[id], onDevice: onDevice[id]}
		doc.readable = len(doc.source) > 0 && p.mayRead(id, leaves.Winner(doc.source).Doc)
		for _, leaf := range doc.source {
			if !leaf.Deleted && !p.mayRead(id, leaf.Doc) {
				doc.hidden = append(doc.hidden, leaf.Rev())
			}
		}
		var writes []write
		writes, after[i] = plan(p.service.opts.Signer, doc)
		for _, w := range writes {
			revisions = append(revisions, w.revision(doc))
		}
	}
	if err := p.store(revisions); err != nil {
		return err
	}
	for i, id := range ids {
		if len(after[i]) > 0 {
			p.note(id, summarize(after[i]))
		}
	}
	return nil
}

// store writes revisions to the copy, unless the user has lost a right since they were judged.
func (p *pass) store(revisions []transfer.Revision) error {
	if len(revisions) == 0 {
		return nil
	}
	// Only after the source was read: a document that was written after a revocation must never be copied.
	if err := p.service.opts.AwaitRevocations(p.ctx); err != nil {
		return err
	}
	if _, fingerprint, err := p.access(p.ctx); err != nil {
		return err
	} else if fingerprint != p.Fingerprint {
		return errAccessChanged
	}

	// A write whose reply was lost may have landed too.
	defer p.service.opts.Hub.Wrote(p.db.Name)
	// Attachments travel apart from the rest. They go first, or a document would be deleted until its stand-in came.
	copier := &transfer.Copier{From: p.sourceDB, To: p.db.Transport}
	for _, streamed := range []bool{true, false} {
		some := slices.DeleteFunc(slices.Clone(revisions), func(r transfer.Revision) bool { return (r.Original != "") != streamed })
		if err := copier.Add(p.ctx, p.db.Name, some); err != nil {
			return err
		}
		if err := copier.Flush(p.ctx); err != nil {
			return err
		}
	}
	// Stopping here would keep every later document from this user.
	for id, reason := range copier.Refused {
		p.service.opts.Logger.WarnContext(p.ctx, "the store refused a document for a user's copy",
			"tenant", p.description.Tenant, "database", p.description.App, "id", id, "reason", reason)
	}
	return nil
}

// revision is a planned write as the store takes it.
func (w write) revision(doc document) transfer.Revision {
	revision := transfer.Revision{ID: doc.id, Rev: w.Rev()}
	fields := leaves.Fields{{Name: "_id", Value: leaves.Quote(doc.id)}}
	if w.content != nil {
		fields = leaves.FieldsOf(w.content.Doc)
	}
	if leaves.IsDesign(doc.id) {
		fields = fields.Renamed(leaves.Validation, leaves.ValidationInCopy)
	}
	if w.deleted {
		fields = fields.Without("_attachments").With("_deleted", "true")
	}
	if attachments := fields.Get("_attachments"); len(attachments.Map()) > 0 {
		if revision.Stubs = w.inherits(attachments, doc.held); !revision.Stubs {
			revision.Original = w.content.Rev()
		}
	}
	revision.JSON = fields.With("_rev", leaves.Quote(w.Rev())).With("_revisions", w.JSON()).AppendJSON(nil)
	return revision
}

// inherits reports whether the leaf that a write replaces has all of these attachments, so that they need not be copied again.
func (w write) inherits(attachments gjson.Result, held []leaves.Leaf) bool {
	i := slices.IndexFunc(held, func(leaf leaves.Leaf) bool { return slices.Contains(w.History, leaf.Rev()) })
	// Between that leaf and a stand-in there may be a tombstone of the same plan, which has no attachments.
	if i < 0 || w.Rev() != w.content.Rev() && w.History[1] != held[i].Rev() {
		return false
	}
	had := gjson.Get(held[i].Doc, "_attachments").Map()
	for name, attachment := range attachments.Map() {
		for _, field := range []string{"digest", "revpos", "content_type"} {
			if attachment.Get(field).Raw != had[name].Get(field).Raw {
				return false
			}
		}
	}
	return true
}
