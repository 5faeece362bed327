package couch

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Refusal is an answer that is no success.
type Refusal struct {
	Status int    `json:"-"`
	Code   string `json:"error"`
	Reason string `json:"reason"`
	Body   []byte `json:"-"`
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("answered %d %.200s", r.Status, bytes.TrimSpace(r.Body))
}

// ErrTooLong says that a reply is longer than its reader will hold in memory.
var ErrTooLong = errors.New("the reply is too long")

// Open makes a JSON request, and returns a successful reply for the caller to read and close. Any other is a *Refusal.
func Open(ctx context.Context, transport http.RoundTripper, method, target string, body any) (*http.Response, error) {
	req, err := NewRequest(ctx, method, target, body)
	if err != nil {
		return nil, err
	}
	return Send(transport, req)
}

// NewRequest is the first half of Open. A reader or a json.RawMessage is sent as it is, and any other body but nil as JSON.
func NewRequest(ctx context.Context, method, target string, body any) (*http.Request, error) {
	var content io.Reader
	switch body := body.(type) {
	case nil:
	case io.Reader:
		content = body
	case json.RawMessage:
		content = bytes.NewReader(body)
	default:
		encoded, err := json.Marshal(body)
		if err != nil {
			return nil, err
		}
		content = bytes.NewReader(encoded)
	}
	req, err := http.NewRequestWithContext(ctx, method, target, content)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	req.Header.Set("Content-Type", "application/json")
	return req, nil
}

// Send is the second half of Open.
func Send(transport http.RoundTripper, req *http.Request) (*http.Response, error) {
	resp, err := transport.RoundTrip(req)
	if err != nil || resp.StatusCode < http.StatusMultipleChoices {
		return resp, err
	}
	defer resp.Body.Close()
	refusal := &Refusal{Status: resp.StatusCode, Body: Peek(resp)}
	_ = json.Unmarshal(refusal.Body, refusal) // A proxy in between may answer in HTML.
	return nil, refusal
}

// ReadAll reads a reply and closes it. It fails with ErrTooLong past limit bytes.
func ReadAll(resp *http.Response, limit int64) ([]byte, error) {
	defer resp.Body.Close()
	content, err := io.ReadAll(io.LimitReader(resp.Body, limit+1))
	if int64(len(content)) > limit {
		return nil, ErrTooLong
	}
	return content, err
}

// Decode reads a reply of any length into reply, unless that is nil, and closes it.
func Decode(resp *http.Response, reply any) error {
	content, err := ReadAll(resp, math.MaxInt64-1)
	if err != nil || reply == nil {
		return err
	}
	return json.Unmarshal(content, reply)
}

// Call makes a JSON request as the server admin, and decodes the answer into reply unless that is nil.
// A status that is neither a success nor among those expected is a 503.
func (s *Store) Call(ctx context.Context, method, target string, body, reply any, expected ...int) (int, error) {
	resp, err := Open(ctx, s.own, method, target, body)
	if refusal, refused := errors.AsType[*Refusal](err); refused {
		if !slices.Contains(expected, refusal.Status) {
			return 0, unavailablef("%s %s %s", method, target, refusal.Error())
		}
		resp = &http.Response{StatusCode: refusal.Status, Body: io.NopCloser(bytes.NewReader(refusal.Body))}
	} else if err != nil {
		return 0, err
	}
	if err := Decode(resp, reply); err != nil {
		return 0, unavailablef("%s %s: %w", method, target, err)
	}
	return resp.StatusCode, nil
}

// AllDatabases lists the upstream names of all the store's databases, those of other deployments too.
func (s *Store) AllDatabases(ctx context.Context) (names []string, err error) {
	_, err = s.Call(ctx, http.MethodGet, "/_all_dbs", nil, &names)
	return names, err
}

// Documents returns those that a query of _all_docs picks in the database at path. A missing database has none.
func Documents[T any](ctx context.Context, s *Store, path string, query url.Values) (docs []*T, err error) {
	var reply struct{ Rows []struct{ Doc *T } }
	query.Set("include_docs", "true")
	_, err = s.Call(ctx, http.MethodGet, path+"/_all_docs?"+query.Encode(), nil, &reply, http.StatusNotFound)
	for _, row := range reply.Rows {
		if row.Doc != nil {
			docs = append(docs, row.Doc)
		}
	}
	return docs, err
}

// Quote writes text as a JSON string, the form of a key in a query.
func Quote(text string) string {
	// Each row of a change feed has several ids, revisions and sequences, and hardly any needs escaping.
	if !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' || r > '~' || r == '"' || r == '\\' || r == '<' || r == '>' || r == '&'
	}) {
		return `"` + text + `"`
	}
	quoted, _ := json.Marshal(text) // A string always encodes.
	return string(quoted)
}
