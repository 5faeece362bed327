package storage

import (
	"context"
	"crypto/md5" // Revisions and attachment digests are MD5 in CouchDB's protocol.
	"encoding/hex"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/revtree"
)

// ErrConflict refuses an edit whose parent is not a leaf.
var ErrConflict = apierr.Conflict("Document update conflict.")

// Every write of a document rewrites its whole revision tree while other writers wait, so the tree is bounded.
const (
	// maxLeaves bounds a document's conflicts, resolved ones included.
	maxLeaves = 10_000
	// maxTreeSize holds about 190,000 revisions. Past it, every branch keeps less history than the database's limit.
	maxTreeSize = 16 << 20
)

// errTooManyLeaves is a 403 so that PouchDB reports the one revision as denied, and goes on.
var errTooManyLeaves = apierr.Forbidden("The document has %d conflicts, resolved ones included, which is the limit; save this edit on top of its current revision", maxLeaves)

// Edit is a revision to store.
type Edit struct {
	ID string
	// Path is a history, newest first. It starts at the edit's parent, or at the edit itself if replicated.
	Path    []revtree.Rev
	Deleted bool
	Content
}

func (edit *Edit) hasStubs() bool {
	return slices.ContainsFunc(edit.Attachments, func(a Attachment) bool { return a.Stub })
}

// Result is the revision that an Edit became, or why it was refused.
type Result struct {
	Rev string
	Err *apierr.Error
}

// Update applies each document's edits in order, and gives each edit a Result. Replicated edits
// bring their own revisions and never conflict. After an error nothing has been stored.
func (e *Engine) Update(ctx context.Context, db DB, edits []*Edit, replicated bool) ([]Result, error) {
	results, groups := make([]Result, len(edits)), groupByDocument(edits)
	return results, e.writeBatch(ctx, db, func(b *batch) error {
		for _, group := range groups {
			err := b.editDocument(edits[group[0]].ID, func(d *pendingDocument) (err error) {
				for i := 0; i < len(group) && err == nil; i++ {
					results[group[i]], err = b.apply(d, edits[group[i]], replicated)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// groupByDocument returns the positions of each document's edits, so that it is read once and written once.
func groupByDocument(edits []*Edit) (groups [][]int) {
	groupOf := make(map[string]int, len(edits))
	for i, edit := range edits {
		if group, seen := groupOf[edit.ID]; seen {
			groups[group] = append(groups[group], i)
		} else {
			groupOf[edit.ID], groups = len(groups), append(groups, []int{i})
		}
	}
	return groups
}

func (b *batch) apply(d *pendingDocument, edit *Edit, replicated bool) (Result, error) {
	switch {
	case strings.HasPrefix(edit.ID, LocalPrefix):
		return b.putLocal(edit)
	case replicated && d.tree.LeafCount() >= maxLeaves && d.tree.WouldBranch(edit.Path):
		return Result{Err: errTooManyLeaves}, nil
	case replicated:
		return Result{Rev: edit.Path[0].String()}, b.merge(d, edit)
	}
	return b.extend(d, edit)
}

func (b *batch) merge(d *pendingDocument, edit *Edit) error {
	tip, changed := d.tree.Merge(edit.Path)
	d.changed = d.changed || changed
	// An ancestor can arrive after its descendants. If it has stubs, their content may have been compacted
	// away, so its body is skipped rather than failing the request.
	if node := d.tree.At(tip); node.Body != 0 || (!node.IsLeaf() && edit.hasStubs()) {
		return nil
	}
	if err := b.resolveStubs(d, edit, d.tree.Parent(tip)); err != nil {
		return err
	}
	for i := range edit.Attachments {
		// CouchDB would keep 0, and then take the attachment for one that every replica has.
		if a := &edit.Attachments[i]; a.Revpos == 0 {
			a.Revpos = edit.Path[0].Gen
		}
	}
	return b.setContent(d, tip, edit)
}

func (b *batch) extend(d *pendingDocument, edit *Edit) (Result, error) {
	parent, ok := parentOf(d.tree, edit)
	if !ok {
		return Result{Err: ErrConflict}, nil
	}
	path := append([]revtree.Rev{{Gen: 1}}, edit.Path...)
	if len(edit.Path) == 0 && parent != revtree.None {
		path = append(path, d.tree.At(parent).Rev)
	}
	if len(path) > 1 {
		path[0].Gen += path[1].Gen
	}
	if path[0].Gen > revid.MaxGeneration {
		return Result{Err: apierr.BadRequest("The revision number is at its limit of %d", int64(revid.MaxGeneration))}, nil
	}
	for i := range edit.Attachments {
		if a := &edit.Attachments[i]; !a.Stub {
			a.Revpos = path[0].Gen
		}
	}
	if err := b.resolveStubs(d, edit, parent); err != nil {
		return Result{}, err
	}
	path[0].Hash = revisionHash(edit, path[1:])
	if d.tree.Find(path[0]) != revtree.None {
		return Result{Err: ErrConflict}, nil
	}
	tip, _ := d.tree.Merge(path)
	return Result{Rev: path[0].String()}, b.setContent(d, tip, edit)
}

// Conflicts reports whether an edit that is not replicated would be refused with ErrConflict.
func (edit *Edit) Conflicts(tree *revtree.Tree) bool {
	_, ok := parentOf(tree, edit)
	return !ok
}

// parentOf finds the leaf that an edit continues, which is None for a new document.
func parentOf(tree *revtree.Tree, edit *Edit) (parent int, ok bool) {
	if tree.Len() == 0 {
		return revtree.None, len(edit.Path) == 0
	}
	if len(edit.Path) == 0 {
		winner := tree.Winner()
		return winner, tree.At(winner).Deleted && !edit.Deleted
	}
	parent = tree.Find(edit.Path[0])
	if parent == revtree.None || !tree.At(parent).IsLeaf() {
		return parent, false
	}
	// A deleted document is written again without a revision.
	return parent, !tree.At(parent).Deleted || !tree.At(tree.Winner()).Deleted
}

// revisionHash is the same for the same edit of the same parent, so that two replicas which make it agree.
func revisionHash(edit *Edit, ancestors []revtree.Rev) string {
	hash := md5.New()
	header := []byte{0}
	if edit.Deleted {
		header[0] = 1
	}
	if len(ancestors) > 0 {
		header = append(header, ancestors[0].String()...)
	}
	for _, a := range edit.Attachments {
		header = fmt.Appendf(header, "%q%q%q", a.Name, a.ContentType, a.Digest)
	}
	hash.Write(header)
	hash.Write(edit.JSON)
	return hex.EncodeToString(hash.Sum(nil))
}

func (b *batch) setContent(d *pendingDocument, position int, edit *Edit) (err error) {
	node := d.tree.At(position)
	node.Deleted = edit.Deleted
	node.Body, err = b.addBody(edit.Content)
	d.changed = true
	return err
}

// resolveStubs replaces an edit's stubs with the attachments of its nearest ancestor that has a body.
func (b *batch) resolveStubs(d *pendingDocument, edit *Edit, ancestor int) error {
	if !edit.hasStubs() {
		return nil
	}
	for ancestor != revtree.None && d.tree.At(ancestor).Body == 0 {
		ancestor = d.tree.Parent(ancestor)
	}
	inherited := map[string]Attachment{}
	if ancestor != revtree.None {
		content, err := b.Content(b.db.ID, d.tree.At(ancestor).Body)
		if err != nil {
			return err
		}
		for _, a := range content.Attachments {
			inherited[a.Name] = a
		}
	}
	for i, stub := range edit.Attachments {
		if !stub.Stub {
			continue
		}
		// The stub may stand for a later version than the ancestor's, from a revision that we never got.
		a, ok := inherited[stub.Name]
		if !ok || (stub.Revpos != 0 && stub.Revpos != a.Revpos && stub.Digest != a.Digest) {
			return apierr.New(http.StatusPreconditionFailed, "missing_stub", "Invalid attachment stub in %s for %s", edit.ID, stub.Name)
		}
		edit.Attachments[i] = a
	}
	return nil
}
