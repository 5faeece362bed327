package rules

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/rules/edits"
	"couchgate/internal/rules/history"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	// A page of a history ends early once it has maxPageBytes. One request looks at no more than maxScanned versions.
	maxPageBytes = 8 << 20
	maxScanned   = 10_000
)

var (
	errNoDocument = apierr.NotFound("missing")
	errNoVersion  = apierr.NotFound("the history has no such version of this document")
	errMovedOn    = apierr.Conflict("this document has changed since its history was listed, so nothing was restored")
)

// HistoryRow is a version of a document, as a caller is told of it.
type HistoryRow struct {
	Rev string       `json:"rev"`
	At  string       `json:"at,omitempty"`
	By  ident.UserID `json:"by,omitempty"`
	// Changed is what differs from the next row.
	Changed   []string        `json:"changed"`
	Overwrote []string        `json:"overwrote,omitempty"`
	Deleted   bool            `json:"deleted,omitempty"`
	Doc       json.RawMessage `json:"doc"`
}

// HistoryPage has the newest version first. If there are more, Next is the revision that they come after.
type HistoryPage struct {
	Rows []HistoryRow `json:"rows"`
	Next string       `json:"next,omitempty"`
}

func (v *version) kept(id string) history.Version {
	return history.Version{ID: id, Rev: v.history.Rev(), Author: v.author, Deleted: v.deleted, Doc: json.RawMessage(v.content)}
}

// mayReadVersion is false for one that has been erased, or is due to be.
func (w *Writer) mayReadVersion(v history.Version) bool {
	expired := v.Replaced != 0 && v.Replaced < w.now.Add(-w.app.KeepsHistoryFor()).UnixMilli()
	return v.Doc != nil && !v.Pushed && !expired && (v.Deleted || !w.ruled || w.reader.MayRead(string(v.Doc)))
}

// openHistory finds a document whose last live version the caller may read. That version is "" if it has been erased.
func (w *Writer) openHistory(ctx context.Context, id string) (p *proposal, lastLive string, err error) {
	p = &proposal{Edit: &edits.Edit{ID: id}}
	if err := w.refresh(ctx); err != nil {
		return nil, "", err
	}
	if err := w.readLastLive(ctx, []*proposal{p}); err != nil {
		return nil, "", err
	}
	if err := w.lookUp([]*proposal{p}); err != nil {
		return nil, "", err
	}
	if p.winner() == nil || !p.IsOrdinary() {
		return nil, "", errNoDocument
	}
	if err := w.readCurrent(ctx, []*proposal{p}); err != nil || p.isLive() {
		return p, p.winner().content, err
	}
	err = w.history.Each(ctx, id, "", func(v history.Version) bool {
		if !v.Deleted {
			lastLive = string(v.Doc)
		}
		return v.Deleted
	})
	// lookUp has judged the last live version, unless the index never had that.
	if err == nil && w.ruled && p.leaves[0].Unseen && (lastLive == "" || !w.reader.MayRead(lastLive)) {
		err = errNoDocument
	}
	return p, lastLive, err
}

// History returns up to limit of the versions that the caller may read. It begins after a revision, unless that is empty.
func (w *Writer) History(ctx context.Context, id, after string, limit int) (HistoryPage, error) {
	p, _, err := w.openHistory(ctx, id)
	if err != nil {
		return HistoryPage{}, err
	}
	list := historyList{Writer: w, limit: limit, page: HistoryPage{Rows: []HistoryRow{}}}
	if current := p.winner().kept(id); after == "" {
		list.add(current)
	} else if after == current.Rev {
		after = ""
	}
	var scanned int
	var deletion *history.Version
	err = w.history.Each(ctx, id, after, func(v history.Version) bool {
		switch scanned++; {
		case slices.ContainsFunc(p.leaves, func(leaf index.Leaf) bool { return leaf.Rev == v.Rev }):
			// The write that was to replace it has failed.
		case !w.mayReadVersion(v):
			deletion = nil
			list.skipHidden()
		case v.Deleted:
			// It is listed only with the version that it deleted.
			deletion = &v
		default:
			if deletion != nil {
				list.add(*deletion)
			}
			deletion = nil
			list.add(v)
		}
		return scanned < maxScanned && (list.page.Next == "" || len(list.unexplained) > 0)
	})
	return list.page, err
}

// historyList makes a page of the versions that a caller may read, which it gets from the newest on.
type historyList struct {
	*Writer
	page        HistoryPage
	limit, size int
	// newer is the content of the version that was added last.
	newer string
	// unexplained lists the overwritten changes that no version so far shows being made. A hidden one may have made them.
	unexplained []overwritten
}

type overwritten struct {
	row  int
	path string
}

func (l *historyList) add(v history.Version) {
	doc, rows := string(v.Doc), l.page.Rows
	if v.Deleted {
		doc = edits.Document(v.ID, nil, nil)
	}
	changed, last := l.app.Changed(doc, l.newer), len(rows)-1
	if l.page.Next != "" {
		last = -1 // The newer version is past the page.
	} else if last >= 0 && !rows[last].Deleted {
		rows[last].Changed = changed
	}
	l.newer, l.unexplained = doc, slices.DeleteFunc(l.unexplained, func(o overwritten) bool {
		return o.row != last && slices.ContainsFunc(changed, func(field string) bool { return strings.HasPrefix(o.path+".", field+".") })
	})
	if len(rows) >= l.limit || l.size >= maxPageBytes {
		l.page.Next = rows[len(rows)-1].Rev
		return
	}
	row := HistoryRow{Rev: v.Rev, By: v.By, Changed: l.app.Changed("", doc), Overwrote: slices.Clone(v.Overwrote), Deleted: v.Deleted, Doc: json.RawMessage(doc)}
	if v.At != 0 {
		row.At = registry.Timestamp(time.UnixMilli(v.At))
	}
	for _, path := range v.Overwrote {
		l.unexplained = append(l.unexplained, overwritten{len(rows), path})
	}
	l.page.Rows, l.size = append(l.page.Rows, row), l.size+len(doc)
}

func (l *historyList) skipHidden() {
	for _, o := range l.unexplained {
		row := &l.page.Rows[o.row]
		row.Overwrote = slices.DeleteFunc(row.Overwrote, func(path string) bool { return path == o.path })
	}
	l.unexplained = nil
}

// Restoration returns the edit that writes a version again. Unless current is empty, it must be the document's revision.
func (w *Writer) Restoration(ctx context.Context, id, rev, current string) (*edits.Edit, error) {
	p, lastLive, err := w.openHistory(ctx, id)
	if err != nil {
		return nil, err
	}
	if winner := p.winner().history.Rev(); current != "" && current != winner && !w.signer.StandsFor(id, current, winner) {
		return nil, errMovedOn
	}
	found, err := w.history.Find(ctx, [][2]string{{id, rev}})
	if err != nil {
		return nil, err
	}
	v := found[[2]string{id, rev}]
	if rev == p.winner().history.Rev() {
		v = p.winner().kept(id)
	}
	switch {
	case lastLive == "" || !w.mayReadVersion(v):
		return nil, errNoVersion
	case v.Deleted:
		return nil, apierr.BadRequest("this version is a deletion; restore the one before it, or delete the document")
	}
	e, err := w.editTo(ctx, p.winner().kept(id), string(v.Doc))
	if err == nil {
		e.RestoresOver = lastLive
	}
	return e, err
}

// editTo returns the edit that gives a document some earlier content, or with "" deletes it.
func (g *Gate) editTo(ctx context.Context, current history.Version, content string) (*edits.Edit, error) {
	e := &edits.Edit{
		ID: current.ID, History: leaves.History{current.Rev}, Deleted: content == "",
		Fields: edits.Content(leaves.FieldsOf(content)), Files: edits.Described(content),
	}
	had := edits.Described(string(current.Doc))
	for i, f := range e.Files {
		if j := slices.IndexFunc(had, func(other edits.File) bool { return other.Digest == f.Digest }); j >= 0 {
			e.Files[i].Open = func() (io.ReadCloser, error) { return g.source.OpenAttachment(ctx, e.ID, current.Rev, had[j].Name) }
			continue
		}
		e.Files[i].Open = func() (io.ReadCloser, error) { return g.history.OpenFile(ctx, e.ID, f.Digest) }
		kept, err := e.Files[i].Open()
		if transfer.IsMissing(err) {
			return nil, apierr.NotFound("the history has lost the attachment %s of this version", leaves.Quote(f.Name))
		} else if err != nil {
			return nil, err
		}
		_ = kept.Close()
	}
	return e, nil
}
