package archive

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"path"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/tidwall/gjson"

	"couchgate/internal/store/transfer"
)

// maxEntry bounds an entry that is read into memory. Attachments are not.
const maxEntry = 256 << 20

var errNoArchive = errors.New("it is not an archive of couchgate export or couchgate backup, or its beginning is damaged")

// damaged is the error for an archive that cannot be read as it was written.
func damaged(cause error) error {
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		return errors.New("the archive is cut short")
	}
	return fmt.Errorf("the archive is damaged: %w", cause)
}

// visitor is given an archive's content, in order.
type visitor interface {
	database(database) error
	revisions([]transfer.Revision) error
	// withAttachments may call next once for each of the revision's parts.
	withAttachments(revision transfer.Revision, next func() (io.Reader, error)) error
	locals([]json.RawMessage) error
	deleted() error
}

// reader reads an archive's entries.
type reader struct {
	stream  io.Reader
	entries *tar.Reader
	digest  hash.Hash
	// content is what is left of the current entry, and before is the digest up to that entry.
	header  *tar.Header
	content io.Reader
	before  []byte
}

// newReader reads an archive up to the end of its manifest.
func newReader(file io.Reader) (r *reader, manifest Manifest, err error) {
	buffered := bufio.NewReader(file)
	r = &reader{stream: buffered, digest: sha256.New(), content: strings.NewReader("")}
	// Some browsers unzip what they download.
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		if r.stream, err = gzip.NewReader(buffered); err != nil {
			return nil, manifest, damaged(err)
		}
	}
	r.entries = tar.NewReader(r.stream)
	if err := r.next(); err != nil || r.header.Name != manifestEntry {
		return nil, manifest, errNoArchive
	}
	text, err := r.readAll()
	if err != nil {
		return nil, manifest, err
	}
	// The version is read alone, since a later one may give the other fields other types.
	if version := gjson.GetBytes(text, "format").Int(); version > format {
		return nil, manifest, fmt.Errorf("the archive has format %d, and this couchgate knows formats up to %d: run a newer couchgate", version, format)
	}
	if json.Unmarshal(text, &manifest) != nil || manifest.Format < 1 || (manifest.Tenant == nil) == (manifest.Deployment == nil) {
		return nil, manifest, errNoArchive
	}
	return r, manifest, nil
}

// next goes on to the next entry.
func (r *reader) next() (err error) {
	if _, err = io.Copy(io.Discard, r.content); err == nil {
		r.header, err = r.entries.Next()
	}
	if err != nil {
		return damaged(err)
	}
	r.before, r.content = r.digest.Sum(r.before[:0]), io.TeeReader(r.entries, r.digest)
	hashHeader(r.digest, r.header.Name, r.header.Size)
	return nil
}

func (r *reader) invalid(reason string) error {
	return damaged(fmt.Errorf("the entry %.300q %s", r.header.Name, reason))
}

func (r *reader) readAll() ([]byte, error) {
	if r.header.Size > maxEntry {
		return nil, r.invalid("is too large")
	}
	content := make([]byte, r.header.Size)
	if _, err := io.ReadFull(r.content, content); err != nil {
		return nil, damaged(err)
	}
	return content, nil
}

// visit gives the rest of the archive to v. It checks the digest only at the end.
func (r *reader) visit(ctx context.Context, v visitor) (ending, error) {
	for started := false; ctx.Err() == nil; {
		if err := r.next(); err != nil {
			return ending{}, err
		}
		content, err := r.readAll()
		name := r.header.Name
		switch {
		case err != nil:
		case name == endEntry:
			return r.checkEnding(content)
		case path.Base(name) == databaseEntry:
			var db database
			if started = true; json.Unmarshal(content, &db) != nil || db.RevsLimit < 1 {
				return ending{}, r.invalid("does not describe a database")
			}
			err = v.database(db)
		case !started:
			err = r.invalid("belongs to no database")
		default:
			err = r.visitContent(v, path.Ext(name), content)
		}
		if err != nil {
			return ending{}, err
		}
	}
	return ending{}, ctx.Err()
}

func (r *reader) visitContent(v visitor, suffix string, content []byte) error {
	switch suffix {
	case revisionsSuffix:
		var batch []transfer.Revision
		for line := range bytes.Lines(content) {
			revision, err := r.parseRevision(line)
			if err != nil {
				return err
			}
			if revision.HasAttachments() {
				return r.invalid("has a revision whose attachments are missing")
			}
			batch = append(batch, revision)
		}
		return v.revisions(batch)
	case revisionSuffix:
		return r.visitWithAttachments(v, content)
	case localsSuffix:
		var docs []json.RawMessage
		for line := range bytes.Lines(content) {
			if !json.Valid(line) || !strings.HasPrefix(gjson.GetBytes(line, "_id").Str, localPrefix) {
				return r.invalid("has a line that is no _local document")
			}
			docs = append(docs, line)
		}
		return v.locals(docs)
	case deletedSuffix:
		return v.deleted()
	}
	return r.invalid("is of no known kind")
}

func (r *reader) parseRevision(text []byte) (transfer.Revision, error) {
	revision := transfer.Revision{ID: gjson.GetBytes(text, "_id").Str, Rev: gjson.GetBytes(text, "_rev").Str, JSON: text}
	if !json.Valid(text) || revision.ID == "" || revision.Rev == "" || strings.HasPrefix(revision.ID, localPrefix) {
		return revision, r.invalid("has something other than a revision")
	}
	return revision, nil
}

func (r *reader) visitWithAttachments(v visitor, content []byte) error {
	revision, err := r.parseRevision(content)
	if err != nil {
		return err
	}
	folder, parts := strings.TrimSuffix(r.header.Name, revisionSuffix)+"/", revision.Parts()
	next := func() (io.Reader, error) {
		if err := r.next(); err != nil {
			return nil, err
		}
		if !strings.HasPrefix(r.header.Name, folder) || r.header.Size != parts[0].Size {
			return nil, r.invalid("is not the attachment that should come next")
		}
		parts = parts[1:]
		return r.content, nil
	}
	for err = v.withAttachments(revision, next); err == nil && len(parts) > 0; {
		_, err = next()
	}
	return err
}

func (r *reader) checkEnding(content []byte) (end ending, err error) {
	if json.Unmarshal(content, &end) != nil || end.SHA256 != hex.EncodeToString(r.before) {
		return end, damaged(errors.New("its checksum does not match"))
	}
	// Only tar's padding may follow. gzip checks its own sum when it is read to the end.
	const longestPadding = 16 << 10
	padding, err := io.ReadAll(io.LimitReader(r.stream, longestPadding))
	if err == nil && (len(padding) == longestPadding || len(bytes.Trim(padding, "\x00")) > 0) {
		err = errors.New("it goes on after its end")
	}
	if err != nil {
		return end, damaged(err)
	}
	return end, nil
}
