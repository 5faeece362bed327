package transfer

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"

	"couchgate/internal/store/couch"
)

func attachmentPath(id, rev, name string) string {
	if rev != "" {
		rev = "?rev=" + url.QueryEscape(rev)
	}
	return couch.DocumentPath(id) + couch.Path(name) + rev
}

// OpenAttachment reads the decoded content of an attachment of a revision, or without one of the winner. The caller must close it.
func (d Database) OpenAttachment(ctx context.Context, id, rev, name string) (io.ReadCloser, error) {
	resp, err := d.open(ctx, http.MethodGet, attachmentPath(id, rev, name), nil)
	if err != nil {
		return nil, err
	}
	return resp.Body, nil
}

// PutAttachment streams bytes into an attachment of a revision, or without one of a new document, and returns the new revision.
func (d Database) PutAttachment(ctx context.Context, id, rev, name string, content io.Reader) (string, error) {
	req, err := couch.NewRequest(ctx, http.MethodPut, couch.Path(d.Name)+attachmentPath(id, rev, name), io.MultiReader(content))
	if err != nil {
		return "", err
	}
	req.Header.Set("Content-Type", "application/octet-stream")
	resp, err := d.named(couch.Send(d.Transport, req))
	if err != nil {
		return "", err
	}
	var written struct{ Rev string }
	err = d.unreadable(couch.Decode(resp, &written))
	return written.Rev, err
}

// Purge removes leaves without leaving tombstones. It needs the admin's transport.
func (d Database) Purge(ctx context.Context, documents []Leaves) error {
	// CouchDB takes no more in one request.
	const mostDocuments = 100
	for some := range slices.Chunk(documents, mostDocuments) {
		if err := d.Call(ctx, http.MethodPost, "/_purge", RevsByID(some), nil); err != nil {
			return err
		}
	}
	return nil
}
