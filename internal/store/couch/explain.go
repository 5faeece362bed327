package couch

import (
	"net/http"
)

// sendAndExplain is send, but asks once more where a failure does not say what went wrong.
func (l *link) sendAndExplain(req *http.Request, cookie []string) (*http.Response, error) {
	resp, err := l.send(req, cookie)
	switch {
	case err != nil && req.ContentLength > 0 && req.Context().Err() == nil && refusedUnread(nil, err):
		return l.explainHangUp(req, cookie, err)
	case err == nil && req.Method == http.MethodHead && resp.StatusCode >= http.StatusBadRequest:
		_ = resp.Body.Close()
		return l.explainHead(req, cookie)
	}
	return resp, err
}

// explainHangUp returns the 404 of a missing database, or else the failure. CouchDB answers such a
// request without reading its body and hangs up, so a sender of a large body may never see that answer.
func (l *link) explainHangUp(req *http.Request, cookie []string, failure error) (*http.Response, error) {
	get, err := NewRequest(req.Context(), http.MethodGet, databasePath(req), nil)
	if err != nil {
		return nil, failure
	}
	resp, err := l.send(get, cookie)
	if err == nil && resp.StatusCode == http.StatusNotFound {
		return resp, nil
	} else if err == nil {
		_ = resp.Body.Close()
	}
	return nil, failure
}

// explainHead gives the reply to a HEAD that failed the body that a GET would get.
// Only that body tells a missing document from a missing database, or a passing fault from a lasting one.
func (l *link) explainHead(req *http.Request, cookie []string) (*http.Response, error) {
	get := req.WithContext(req.Context())
	get.Method = http.MethodGet
	resp, err := l.send(get, cookie)
	if err == nil && resp.StatusCode < http.StatusBadRequest {
		// The fault has passed. Nobody asked for the content, which may be a large attachment.
		_ = resp.Body.Close()
		resp.Body = http.NoBody
	}
	return resp, err
}
