package couch

import (
	"bytes"
	"errors"
	"io"
	"net/http"
)

// maxReplayed is the largest request body that is held in memory so that it can be sent again.
const maxReplayed = 64 << 10

// ErrShutOut is the cause of a 503 from a database whose _security does not admit the service users.
// Preparing the database again mends it.
var ErrShutOut = errors.New("the database's _security does not admit the service user")

// RoundTrip sends the request with the session's cookie, and once more with a new one if the store has forgotten it.
func (s *session) RoundTrip(req *http.Request) (*http.Response, error) {
	t, err := s.current(req.Context())
	if err != nil {
		CloseBody(req)
		return nil, err
	}
	if req, err = Replayable(req); err != nil {
		return nil, err
	}
	resp, lost, err := s.attempt(req, t, false)
	if !lost {
		return resp, err
	}
	if t, err = s.replace(req.Context(), t); err != nil {
		return nil, err
	}
	if again, ok := Rewind(req); ok {
		if resp, lost, err = s.attempt(again, t, true); !lost {
			return resp, err
		}
	}
	return nil, unavailablef("the store did not accept the session of %q", s.account.Load().name)
}

// attempt sends the request once. lost means that it was refused for its session.
// renewed says that the session was made for this very request.
func (s *session) attempt(req *http.Request, t *loginResult, renewed bool) (resp *http.Response, lost bool, err error) {
	if resp, err = s.link.sendAndExplain(req, t.cookie); err != nil {
		return nil, false, err
	}
	switch resp.StatusCode {
	case http.StatusUnauthorized:
		// One node of a cluster can refuse a cookie that the next accepts, so CouchDB's own words settle it.
		// The second are its words under require_valid_user. A validation function may well use them too, so they count only once.
		if says(resp, "You are not authorized to access this db.") || !renewed && says(resp, "Authentication required.") {
			_ = resp.Body.Close()
			return nil, true, nil
		}
		// Any others may be a validation function's, and the store is asked.
		if known, err := s.recognised(req.Context(), t); !known {
			_ = resp.Body.Close()
			return nil, err == nil, err
		}
	case http.StatusForbidden:
		if says(resp, "You are not allowed to access this db.") {
			_ = resp.Body.Close()
			return nil, false, unavailable(ErrShutOut)
		}
	}
	return resp, false, nil
}

// says reports whether an error's body has a string with exactly this text.
func says(resp *http.Response, text string) bool {
	return bytes.Contains(Peek(resp), []byte(`"`+text+`"`))
}

// CloseBody is for a transport that does not send a request, and must close its body all the same.
func CloseBody(req *http.Request) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
}

// Replayable returns req with its body in memory, if that is small and of known length, so that Rewind works.
func Replayable(req *http.Request) (*http.Request, error) {
	if req.Body == nil || req.GetBody != nil || req.ContentLength <= 0 || req.ContentLength > maxReplayed {
		return req, nil
	}
	defer req.Body.Close()
	body := make([]byte, req.ContentLength)
	if _, err := io.ReadFull(req.Body, body); err != nil {
		return nil, err
	}
	held := *req
	held.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	held.Body, _ = held.GetBody()
	return &held, nil
}

// Rewind returns a request that was sent, ready to be sent again, if its body allows.
func Rewind(req *http.Request) (*http.Request, bool) {
	if req.Body == nil || req.Body == http.NoBody {
		return req, true
	}
	if req.GetBody == nil {
		return nil, false
	}
	again := *req
	var err error
	again.Body, err = req.GetBody()
	return &again, err == nil
}

// Measured returns req with the length of its body, if that was unknown and is small enough for Replayable.
func Measured(req *http.Request) (*http.Request, error) {
	if req.Body == nil || req.Body == http.NoBody || req.ContentLength > 0 {
		return req, nil
	}
	head, err := io.ReadAll(io.LimitReader(req.Body, maxReplayed+1))
	if err != nil {
		_ = req.Body.Close()
		return nil, err
	}
	held := *req
	held.Body = joinedBody{io.MultiReader(bytes.NewReader(head), req.Body), req.Body}
	if len(head) <= maxReplayed {
		held.ContentLength = int64(len(head))
	}
	return &held, nil
}

// measuring makes kivik's small requests replayable. It streams even those without a length.
type measuring struct{ next http.RoundTripper }

func (m measuring) RoundTrip(req *http.Request) (*http.Response, error) {
	req, err := Measured(req)
	if err != nil {
		return nil, err
	}
	return m.next.RoundTrip(req)
}

type joinedBody struct {
	io.Reader
	io.Closer
}

// Peek returns the start of a reply's body, which is all of any error, and leaves the body to be read in full.
func Peek(resp *http.Response) []byte {
	head, err := io.ReadAll(io.LimitReader(resp.Body, maxReplayed))
	var tail io.Reader = resp.Body
	if err != nil {
		tail = failedReader{err}
	}
	resp.Body = joinedBody{io.MultiReader(bytes.NewReader(head), tail), resp.Body}
	return head
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
