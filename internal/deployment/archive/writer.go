package archive

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash"
	"io"
	"net/url"
	"time"

	"github.com/klauspost/compress/gzip"
)

// batchBytes is about the size of an entry with many documents.
const batchBytes = 1 << 20

// writer writes an archive's entries.
type writer struct {
	ctx context.Context
	// allowed, if set, is asked before each entry.
	allowed func(context.Context) error

	zipped  *gzip.Writer
	entries *tar.Writer
	digest  hash.Hash
	created time.Time
	summary Summary

	// folder is that of the current database, and count numbers its entries.
	folder string
	count  int
	lines  bytes.Buffer
}

func newWriter(ctx context.Context, out io.Writer, manifest Manifest) (*writer, error) {
	zipped, _ := gzip.NewWriterLevel(out, gzip.BestSpeed) // The level is a valid one.
	w := &writer{ctx: ctx, zipped: zipped, entries: tar.NewWriter(zipped), digest: sha256.New(), created: time.Now().UTC().Truncate(time.Second)}
	manifest.Format, manifest.CreatedAt = format, w.created
	return w, w.writeJSON(manifestEntry, manifest)
}

func (w *writer) write(name string, size int64, content io.Reader) error {
	if w.allowed != nil {
		if err := w.allowed(w.ctx); err != nil {
			return err
		}
	}
	if err := w.entries.WriteHeader(&tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: w.created}); err != nil {
		return err
	}
	hashHeader(w.digest, name, size)
	// tar refuses more than the size here, and less at the next entry.
	_, err := io.Copy(io.MultiWriter(w.entries, w.digest), content)
	return err
}

func (w *writer) writeBytes(name string, content []byte) error {
	return w.write(name, int64(len(content)), bytes.NewReader(content))
}

func (w *writer) writeJSON(name string, value any) error {
	var content bytes.Buffer
	encoder := json.NewEncoder(&content)
	encoder.SetEscapeHTML(false) // A tenant's metadata stays as it was written.
	if err := encoder.Encode(value); err != nil {
		return err
	}
	return w.writeBytes(name, content.Bytes())
}

func (w *writer) startDatabase(db database) error {
	w.folder, w.count = "databases/"+url.PathEscape(db.Name)+"/", 0
	w.lines.Reset()
	w.summary.Databases++
	return w.writeJSON(w.folder+databaseEntry, db)
}

// nextName returns the name of the database's next entry, without a suffix.
func (w *writer) nextName() string {
	w.count++
	return fmt.Sprintf("%s%06d", w.folder, w.count)
}

// addLine adds a document to the batch, and writes the batch if it is full.
func (w *writer) addLine(suffix string, doc []byte) error {
	if err := json.Compact(&w.lines, doc); err != nil {
		return err
	}
	if w.lines.WriteByte('\n'); w.lines.Len() < batchBytes {
		return nil
	}
	return w.flushLines(suffix)
}

func (w *writer) flushLines(suffix string) error {
	if w.lines.Len() == 0 {
		return nil
	}
	defer w.lines.Reset()
	return w.writeBytes(w.nextName()+suffix, w.lines.Bytes())
}

// finish ends the archive. One that is left without this is refused as cut short.
func (w *writer) finish() (Summary, error) {
	err := w.writeJSON(endEntry, ending{w.summary, hex.EncodeToString(w.digest.Sum(nil))})
	if err == nil {
		err = w.entries.Close()
	}
	if err == nil {
		err = w.zipped.Close()
	}
	return w.summary, err
}
