package index

import (
	"slices"
	"strconv"

	eval "couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/store/leaves"
)

// Entry is one record of the index, as it is stored. Exactly one field is set.
// An entry replaces the earlier one with the same key, so applying one twice does no harm. It never changes once applied.
type Entry struct {
	Document *Document    `json:"d,omitempty"`
	Reader   *Reader      `json:"r,omitempty"`
	Counter  *Counter     `json:"c,omitempty"`
	Waiting  *Waiting     `json:"w,omitempty"`
	Rules    *eval.Source `json:"rules,omitempty"`
}

// key is that of an entry other than a document.
func (e Entry) key() string {
	switch {
	case e.Reader != nil:
		return "r" + strconv.Itoa(int(e.Reader.Number))
	case e.Counter != nil:
		return "c" + e.Counter.Key
	case e.Waiting != nil:
		return "w" + strconv.Quote(string(e.Waiting.User)) + e.Waiting.ID
	}
	return ""
}

// isRemoval reports whether an entry only says that its key is gone.
func (e Entry) isRemoval() bool {
	return e.Document != nil && len(e.Document.Leaves)+len(e.Document.Exceptions) == 0 ||
		e.Reader != nil && e.Reader.Gone || e.Waiting != nil && len(e.Waiting.For) == 0
}

// Document is what the index knows of one id. It has no leaves if the source has no such document.
type Document struct {
	ID string `json:"id"`
	// Seq is the index's sequence at which the leaves last changed.
	Seq int64 `json:"seq,omitempty"`
	// Leaves has the winner first.
	Leaves []Leaf `json:"leaves,omitempty"`
	Author
	Exceptions []Exception `json:"exceptions,omitempty"`
}

// Author says who wrote a document's latest revision. By is empty for a write that went past couchgate.
type Author struct {
	By ident.UserID `json:"by,omitempty"`
	// At is in milliseconds since 1970.
	At int64 `json:"at,omitempty"`
	// Created says that there was no document before.
	Created bool `json:"created,omitempty"`
	// Overwrote lists the fields in which that write replaced a change that its author had not seen.
	Overwrote []string `json:"overwrote,omitempty"`
}

// Leaf is a leaf revision in the source.
type Leaf struct {
	Rev     string `json:"rev"`
	Deleted bool   `json:"deleted,omitempty"`
	// Values holds the fields that rules name, as JSON. A deleted winner keeps those of the last live
	// version. It is empty where no rule applies: for a design document, and for a closed branch.
	Values string `json:"values,omitempty"`
	// Unseen marks a deleted winner whose last live version the index never had. Its Values are its own.
	Unseen bool `json:"unseen,omitempty"`

	class *class
}

// Winner is deleted, with no revision, if the source has no such document. d may be nil.
func (d *Document) Winner() Leaf {
	if d == nil || len(d.Leaves) == 0 {
		return Leaf{Deleted: true}
	}
	return d.Leaves[0]
}

// HasRevs reports whether these are the document's leaves, in any order. d may be nil.
func (d *Document) HasRevs(all []Leaf) bool {
	if d == nil || len(d.Leaves) != len(all) {
		return d == nil && len(all) == 0
	}
	if len(all) == 1 {
		return all[0].Rev == d.Leaves[0].Rev
	}
	known := revsOf(d.Leaves)
	return !slices.ContainsFunc(all, func(leaf Leaf) bool { return !known[leaf.Rev] })
}

func revsOf(all []Leaf) map[string]bool {
	revs := make(map[string]bool, len(all))
	for _, leaf := range all {
		revs[leaf.Rev] = true
	}
	return revs
}

// Exception is how some readers see a document other than as the source has it. A reader is in at most one.
// One without branches only lists the document again, for readers who have just been given it.
type Exception struct {
	Seq int64 `json:"seq"`
	// Readers holds their numbers, in order.
	Readers  []int32  `json:"readers"`
	Branches []Branch `json:"branches,omitempty"`
}

func (d *Document) exceptionOf(reader int32) *Exception {
	for i := range d.Exceptions {
		if _, found := slices.BinarySearch(d.Exceptions[i].Readers, reader); found {
			return &d.Exceptions[i]
		}
	}
	return nil
}

// Branch is a leaf as a reader sees it: a made-up one, or with Revs of length one a real one.
type Branch struct {
	// Revs is the leaf and its nearest ancestors. The source has the rest.
	Revs leaves.History `json:"revs"`
	// Shows is the real revision whose content the leaf has. It is empty for a bare deletion.
	Shows   string `json:"shows,omitempty"`
	Deleted bool   `json:"deleted,omitempty"`
	// Pushed marks the closing of a revision that came from a device, and that the source may not have.
	Pushed bool `json:"pushed,omitempty"`
}

// Key names a reader: a user, or one of their subsets.
type Key struct {
	User   ident.UserID `json:"user"`
	Subset string       `json:"subset,omitempty"`
}

// Reader is someone for whom the index keeps track of what is shown.
type Reader struct {
	Key
	// Number is never given twice, so someone who leaves and comes back is a new reader.
	Number  int32        `json:"number"`
	Subject eval.Subject `json:"subject"`
	// Joined is when the membership began, and Used about when a subset was last used, in milliseconds since 1970.
	Joined int64 `json:"joined"`
	Used   int64 `json:"used,omitempty"`
	// Choice is what a subset selects, as its owner gave it.
	Choice string `json:"choice,omitempty"`
	Gone   bool   `json:"gone,omitempty"`
}

// Counter is the highest number that next(Key) has given.
type Counter struct {
	Key   string `json:"key"`
	Value int64  `json:"value"`
}

// Waiting says that a user's push of the document ID is kept until one of the documents For arrives.
type Waiting struct {
	Key
	ID  string   `json:"id"`
	Rev string   `json:"rev,omitempty"`
	For []string `json:"for,omitempty"`
	// Since is in milliseconds since 1970.
	Since int64 `json:"since,omitempty"`
}
