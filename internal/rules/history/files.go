package history

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"

	"couchgate/internal/store/transfer"
)

const (
	// Files of up to maxInlineFile are stored filesAtOnce to a request. A larger one streams through a request of its own.
	maxInlineFile = 64 << 10
	filesAtOnce   = 64
	filesOpen     = 4
)

// File is an attachment of the document ID. It is kept under the digest of its content.
type File struct {
	ID, Digest string
	Length     int64
	Open       func() (io.ReadCloser, error)
}

func fileID(id, digest string) string {
	return fmt.Sprintf("%sf%.16x", prefixOf(id), sha256.Sum256([]byte(digest)))
}

// KeepFiles stores those of the files that it lacks. All of them then stay for as long as a version kept now.
func (s Store) KeepFiles(ctx context.Context, files []File, now int64) error {
	for some := range slices.Chunk(files, filesAtOnce) {
		if err := s.write(ctx, func() error { return s.keepFiles(ctx, some, now) }); err != nil {
			return err
		}
	}
	return nil
}

func (s Store) keepFiles(ctx context.Context, files []File, now int64) error {
	byKey := map[string]File{}
	for _, f := range files {
		byKey[fileID(f.ID, f.Digest)] = f
	}
	keys, records := slices.Sorted(maps.Keys(byKey)), make([]record, len(byKey))
	stored, err := s.list(ctx, "", map[string]any{"keys": keys}, len(keys))
	if err != nil {
		return err
	}
	var copying errgroup.Group
	copying.SetLimit(filesOpen)
	for i, key := range keys {
		records[i] = record{RecordID: key, Version: Version{ID: byKey[key].ID, Replaced: now}, Attachments: map[string]attachment{contentName: {Stub: true}}}
		if j := slices.IndexFunc(stored, func(r *record) bool { return r.RecordID == key }); j >= 0 {
			records[i].RecordRev = stored[j].RecordRev
		} else {
			copying.Go(func() error { return s.copyFile(ctx, byKey[key], &records[i]) })
		}
	}
	if err := copying.Wait(); err != nil {
		return err
	}
	return s.replace(ctx, slices.DeleteFunc(records, func(r record) bool { return r.Attachments == nil }))
}

// copyFile puts a small file into its record, and stores a large one at once. If another writer has just done that, the record is left without attachments.
func (s Store) copyFile(ctx context.Context, f File, r *record) error {
	content, err := f.Open()
	if err != nil {
		return err
	}
	defer content.Close()
	if 0 < f.Length && f.Length <= maxInlineFile {
		data, err := io.ReadAll(content)
		r.Attachments = inline(data)
		return err
	}
	if r.RecordRev, err = s.db.PutAttachment(ctx, r.RecordID, "", contentName, content); transfer.Status(err) == http.StatusConflict {
		r.Attachments, err = nil, nil
	}
	return err
}

// OpenFile reads a file that KeepFiles has stored.
func (s Store) OpenFile(ctx context.Context, id, digest string) (io.ReadCloser, error) {
	return s.db.OpenAttachment(ctx, fileID(id, digest), "", contentName)
}
