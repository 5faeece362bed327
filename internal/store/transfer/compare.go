package transfer

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
)

// fingerprint is a digest of a revision, so that a page of revisions can be compared without keeping their bodies.
type fingerprint struct {
	content     [sha256.Size]byte
	attachments map[string]attachment
}

// Compare reads revisions from two databases, and returns how the copy differs, for each document in which it does.
// Histories are compared to the depth given. A revision that the original no longer has is skipped.
func Compare(ctx context.Context, original, copied Database, documents []Leaves, depth int) (map[string]string, error) {
	type key struct{ id, rev string }
	fingerprints := map[key]fingerprint{}
	err := copied.Read(ctx, documents, func(doc Document) error {
		for _, revision := range doc.Revisions {
			fingerprints[key{doc.ID, revision.Rev}] = revision.fingerprint(depth)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	differences := map[string]string{}
	return differences, original.Read(ctx, documents, func(doc Document) error {
		for _, revision := range doc.Revisions {
			want := revision.fingerprint(depth)
			got, found := fingerprints[key{doc.ID, revision.Rev}]
			if !found {
				differences[doc.ID] = "the copy lacks revision " + revision.Rev
				continue
			}
			if got.content != want.content {
				differences[doc.ID] = "the copy of revision " + revision.Rev + " has other content or another history"
				continue
			}
			for name, a := range want.attachments {
				if got.attachments[name].Digest == a.Digest {
					continue
				}
				// CouchDB compresses text, and its digest is then that of the compressed bytes.
				if same, err := sameAttachment(ctx, original, copied, revision, name); err != nil {
					return err
				} else if !same {
					differences[doc.ID] = fmt.Sprintf("the copy of the attachment %q has other content", name)
				}
			}
		}
		return nil
	})
}

func (r Revision) fingerprint(depth int) fingerprint {
	// CouchDB respells numbers, so they are compared by value. One too large for a float is left null on both sides.
	var fields map[string]any
	_ = json.Unmarshal(r.JSON, &fields)
	ancestors, attachments := r.Ancestors(), r.attachments()
	lengths := map[string]int64{}
	for name, a := range attachments {
		lengths[name] = a.Length
	}
	fields["_revisions"], fields["_attachments"] = append([]string{}, ancestors[:max(0, min(len(ancestors), depth-1))]...), lengths
	canonical, _ := json.Marshal(withoutMinusZero(fields)) // It came from JSON.
	return fingerprint{sha256.Sum256(canonical), attachments}
}

func withoutMinusZero(value any) any {
	switch value := value.(type) {
	case float64:
		if value == 0 {
			return 0
		}
	case []any:
		for i := range value {
			value[i] = withoutMinusZero(value[i])
		}
	case map[string]any:
		for name := range value {
			value[name] = withoutMinusZero(value[name])
		}
	}
	return value
}

func sameAttachment(ctx context.Context, original, copied Database, revision Revision, name string) (bool, error) {
	var sums [2]string
	for i, db := range []Database{original, copied} {
		content, err := db.OpenAttachment(ctx, revision.ID, revision.Rev, name)
		if err != nil {
			return false, err
		}
		hash := sha256.New()
		_, err = io.Copy(hash, content)
		if _ = content.Close(); err != nil {
			return false, db.unreadable(err)
		}
		sums[i] = string(hash.Sum(nil))
	}
	return sums[0] == sums[1], nil
}
