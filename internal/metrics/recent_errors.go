package metrics

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// maxErrorKinds bounds the clients' errors and the server's apart, so that strangers cannot push the server's out.
	maxErrorKinds = 200
	errorLifetime = 24 * time.Hour
	longestReason = 400
)

// ErrorKind is what failed requests have in common when they are counted together. Their reasons may differ in numbers.
type ErrorKind struct {
	Method, Route string
	Status        int
	Name, Reason  string
}

// RecentError is a kind of error, and the last request that had it.
type RecentError struct {
	ErrorKind
	Count           int
	At              time.Time
	User, RequestID string
}

// RecentErrors remembers the latest kinds of error. Its zero value is ready, and it is safe for concurrent use.
type RecentErrors struct {
	mu             sync.Mutex
	client, server map[ErrorKind]RecentError
}

// emailAddress finds what a reason may have quoted from a request. An erased user's must be in no reply.
var emailAddress = regexp.MustCompile(`[^\s"'@]+(@|%40)[^\s"']+`)

// number finds what differs from one request to the next in the same reason, such as when a token expired.
var number = regexp.MustCompile(`\d+`)

// Add notes a failed request. Count is ignored.
func (r *RecentErrors) Add(e RecentError) {
	e.Reason = emailAddress.ReplaceAllString(e.Reason[:min(len(e.Reason), longestReason)], "(an address)")
	// These may be parts of a large request, which must not stay in memory for them.
	e.Method, e.Reason = strings.Clone(e.Method), strings.Clone(strings.ToValidUTF8(e.Reason, ""))
	kind := e.ErrorKind
	kind.Reason = number.ReplaceAllString(kind.Reason, "0")

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client == nil {
		r.client, r.server = map[ErrorKind]RecentError{}, map[ErrorKind]RecentError{}
	}
	kinds := r.client
	if e.Status >= 500 {
		kinds = r.server
	}
	e.Count = kinds[kind].Count + 1
	if kinds[kind] = e; len(kinds) > maxErrorKinds {
		delete(kinds, kindToEvict(kinds))
	}
}

// kindToEvict returns the oldest kind of the status that has the most, so that a flood of one error pushes out only its like.
func kindToEvict(kinds map[ErrorKind]RecentError) (chosen ErrorKind) {
	perStatus := map[int]int{}
	for kind := range kinds {
		perStatus[kind.Status]++
	}
	var most int
	var oldest time.Time
	for kind, e := range kinds {
		if count := perStatus[kind.Status]; count > most || count == most && e.At.Before(oldest) {
			chosen, most, oldest = kind, count, e.At
		}
	}
	return chosen
}

// List returns the kinds that were seen in the day before now, the latest first.
func (r *RecentErrors) List(now time.Time) []RecentError {
	r.mu.Lock()
	all := slices.AppendSeq(slices.Collect(maps.Values(r.client)), maps.Values(r.server))
	r.mu.Unlock()
	slices.SortFunc(all, func(a, b RecentError) int { return b.At.Compare(a.At) })
	return slices.DeleteFunc(all, func(e RecentError) bool { return now.Sub(e.At) > errorLifetime })
}
