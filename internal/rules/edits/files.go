package edits

import (
	"bufio"
	"cmp"
	"crypto/md5" //nolint:gosec // CouchDB's digest of an attachment.
	"encoding/base64"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/leaves"
)

// File is an attachment.
type File struct {
	Name, ContentType string
	// Length and Digest are of the decoded content, whatever a client says of them.
	Length int64
	Digest string
	// RevPos is the generation at which it was last written, or 0 for the present one.
	RevPos int64
	// Open gives the content. It is nil for a stub, which stands for the parent's file of that name.
	Open func() (io.ReadCloser, error)
	// Removed marks the deletion of an attachment through its own URL.
	Removed bool
	// encoded is the content in base64, if it came so.
	encoded string
}

// NewFile measures content, which it must be able to read more than once.
func NewFile(name, contentType string, open func() io.Reader) (File, error) {
	f := File{Name: name, ContentType: cmp.Or(contentType, "application/octet-stream"), Open: func() (io.ReadCloser, error) { return io.NopCloser(open()), nil }}
	var err error
	f.Length, f.Digest, err = Measure(open())
	return f, err
}

// Measure returns the length of content, and its digest as the store writes one.
func Measure(content io.Reader) (length int64, digest string, err error) {
	sum := md5.New() //nolint:gosec // See the import.
	length, err = io.Copy(sum, content)
	return length, "md5-" + base64.StdEncoding.EncodeToString(sum.Sum(nil)), err
}

func parseFiles(attachments gjson.Result) (files []File, err error) {
	if attachments.Exists() && !attachments.IsObject() {
		return nil, badMember("_attachments")
	}
	for _, attachment := range leaves.FieldsOf(attachments.Raw) {
		entry := leaves.FieldsOf(attachment.Value)
		f, data := File{Name: attachment.Name}, entry.Get("data")
		if entry.Get("stub").Type != gjson.True {
			f, err = NewFile(f.Name, entry.Get("content_type").Str, func() io.Reader { return base64.NewDecoder(base64.StdEncoding, strings.NewReader(data.Str)) })
			if data.Type != gjson.String || err != nil {
				return nil, apierr.BadRequest("Invalid attachment data for %s", f.Name)
			}
			// The decoder skips line breaks, which JSON could not hold as they are.
			if !strings.ContainsAny(data.Str, "\r\n") {
				f.encoded = data.Str
			}
		}
		if err := f.CheckName(); err != nil {
			return nil, err
		}
		f.RevPos = entry.Get("revpos").Int()
		files = append(files, f)
	}
	return files, nil
}

// CheckName refuses what the store would, so that one file cannot fail a whole push.
func (f File) CheckName() error {
	if f.Name == "" || f.Name[0] == '_' {
		return apierr.BadRequest("Attachment name '%s' starts with prohibited character '_'", f.Name)
	}
	return nil
}

// Describe is the file as rules and merging see it.
func (f File) Describe() leaves.Field {
	return leaves.Field{Name: f.Name, Value: leaves.Fields{
		{Name: "content_type", Value: leaves.Quote(f.ContentType)},
		{Name: "length", Value: strconv.FormatInt(f.Length, 10)},
		{Name: "digest", Value: leaves.Quote(f.Digest)},
	}.JSON()}
}

// Described returns the files that a document describes, as stubs.
func Described(doc string) (files []File) {
	gjson.Get(doc, "_attachments").ForEach(func(name, entry gjson.Result) bool {
		files = append(files, File{Name: name.Str, ContentType: entry.Get("content_type").Str, Length: entry.Get("length").Int(), Digest: entry.Get("digest").Str})
		return true
	})
	return files
}

// Equal reports whether two files have the same name, type and content.
func (f File) Equal(other File) bool {
	return f.Name == other.Name && f.ContentType == other.ContentType && f.Length == other.Length && f.Digest == other.Digest
}

// Document is a version as rules and merging see it.
func Document(id string, fields leaves.Fields, files []File) string {
	doc := append(leaves.Fields{{Name: "_id", Value: leaves.Quote(id)}}, fields...)
	if len(files) > 0 {
		described := make(leaves.Fields, len(files))
		for i, f := range files {
			described[i] = f.Describe()
		}
		doc = append(doc, leaves.Field{Name: "_attachments", Value: described.JSON()})
	}
	return doc.JSON()
}

// Encode writes the edit as the store is to get it. A failure to write shows when out is flushed.
func (e *Edit) Encode(out *bufio.Writer) error {
	head := leaves.Fields{{Name: "_id", Value: leaves.Quote(e.ID)}}
	if e.Rev() != "" {
		head = head.With("_rev", leaves.Quote(e.Rev()))
	}
	if e.Replicated && !e.IsLocal() {
		head = head.With("_revisions", e.History.JSON())
	}
	if e.Deleted {
		head = head.With("_deleted", "true")
	}
	text := append(head, e.Fields...).AppendJSON(nil)
	_, _ = out.Write(text[:len(text)-1])
	generation, _ := leaves.Split(e.Rev())
	for i, f := range e.Files {
		separator := ","
		if i == 0 {
			separator = `,"_attachments":{`
		}
		_, _ = out.WriteString(separator + leaves.Quote(f.Name) + ":")
		if err := f.encode(out, generation); err != nil {
			return err
		}
	}
	if len(e.Files) > 0 {
		_ = out.WriteByte('}')
	}
	return out.WriteByte('}')
}

func (f File) encode(out *bufio.Writer, generation int64) error {
	if f.Open == nil {
		_, err := out.WriteString(`{"stub":true}`)
		return err
	}
	if f.RevPos < 1 || f.RevPos > generation {
		f.RevPos = generation
	}
	fmt.Fprintf(out, `{"content_type":%s,"revpos":%d,"data":"`, leaves.Quote(f.ContentType), f.RevPos)
	if _, _ = out.WriteString(f.encoded); f.encoded == "" {
		content, err := f.Open()
		if err != nil {
			return err
		}
		defer content.Close()
		encoder := base64.NewEncoder(base64.StdEncoding, out)
		if _, err := io.Copy(encoder, content); err != nil {
			return err
		}
		_ = encoder.Close()
	}
	_, err := out.WriteString(`"}`)
	return err
}
