// Package openrevs writes the answer to a request for several revisions of one document.
package openrevs

import (
	"encoding/json"
	"io"
	"mime/multipart"
	"net/http"
	"net/textproto"
)

// Result is one answer to open_revs or _bulk_get.
type Result struct {
	OK      any    `json:"ok,omitempty"`
	Missing string `json:"missing,omitempty"`
	Error   any    `json:"error,omitempty"`
}

// WriteMultipart is the form that CouchDB's own replicator asks for.
func WriteMultipart(w http.ResponseWriter, results []Result) error {
	parts := multipart.NewWriter(w)
	w.Header().Set("Content-Type", `multipart/mixed; boundary="`+parts.Boundary()+`"`)
	for _, result := range results {
		body, kind := result.OK, "application/json"
		if body == nil {
			body, kind = result, `application/json; error="true"`
		}
		part, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": {kind}})
		if err != nil {
			return err
		}
		if err := json.NewEncoder(part).Encode(body); err != nil {
			return err
		}
	}
	// Not parts.Close: the replicator fails on a line break after the last boundary.
	_, err := io.WriteString(w, "\r\n--"+parts.Boundary()+"--")
	return err
}
