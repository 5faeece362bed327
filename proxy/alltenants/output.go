package alltenants

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
)

const (
	// maxListedFailures bounds the last line. Those beyond it are only counted.
	maxListedFailures = 1000
	// flushEvery is how long a row may wait in the buffer while further tenants are asked.
	flushEvery = 100 * time.Millisecond
)

type failure struct {
	Tenant ident.TenantID `json:"tenant"`
	Error  string         `json:"error"`
	Reason string         `json:"reason"`
}

// output writes the reply's lines. It is safe for concurrent use.
type output struct {
	response *echo.Response

	mu          sync.Mutex
	line        bytes.Buffer
	count       int
	failed      []failure
	failedCount int
	flushedAt   time.Time
	// broken is the error of writing to the client.
	broken error
}

// row sends a Mango query's document, or a view's row, as one line.
func (o *output) row(tenant ident.TenantID, value json.RawMessage, isDocument bool) error {
	if len(value) < len(`{}`) || value[0] != '{' {
		return errors.New("a row is not an object")
	}
	name, err := json.Marshal(tenant)
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.line.Reset()
	o.line.WriteString(`{"tenant":`)
	o.line.Write(name)
	if isDocument {
		o.line.WriteString(`,"doc":`)
	}
	start := o.line.Len()
	if err := json.Compact(&o.line, value); err != nil {
		return err
	}
	if isDocument {
		o.line.WriteByte('}')
	} else {
		// The row's own fields follow the tenant.
		o.line.Bytes()[start] = ','
	}
	o.line.WriteByte('\n')
	o.count++
	return o.write(o.line.Bytes())
}

func (o *output) write(line []byte) error {
	if header := o.response.Header(); !o.response.Committed {
		header.Set("Content-Type", "application/x-ndjson")
		header.Set("Cache-Control", "no-store")
		header.Set("X-Content-Type-Options", "nosniff")
	}
	if o.broken == nil {
		_, o.broken = o.response.Write(line)
	}
	return o.broken
}

// tenantDone notes how one tenant's query went. It returns an error only if the whole query must end.
func (o *output) tenantDone(tenant ident.TenantID, err error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.response.Committed && o.broken == nil && time.Since(o.flushedAt) > flushEvery {
		o.flushedAt, o.broken = time.Now(), http.NewResponseController(o.response.Writer).Flush()
	}
	if err == nil || o.broken != nil {
		return o.broken
	}
	e := apierr.From(err)
	// A malformed query would fail in every tenant. A missing index is one tenant's affair.
	if e.Status == http.StatusBadRequest && e.Name != "no_usable_index" && !o.response.Committed {
		return e
	}
	if o.failedCount++; len(o.failed) < maxListedFailures {
		o.failed = append(o.failed, failure{tenant, e.Name, e.Reason})
	}
	return nil
}

// finish sends the last line. After an error that line has no count, so that a reader can tell that rows are missing.
func (o *output) finish(err error) error {
	if err != nil && !o.response.Committed {
		return err
	}
	last := map[string]any{"count": o.count, "failed": append([]failure{}, o.failed...), "failed_count": o.failedCount}
	if err != nil {
		last = map[string]any{"error": apierr.From(err).Name, "reason": apierr.From(err).Reason}
	}
	line, _ := json.Marshal(last)   // Strings and numbers always marshal.
	_ = o.write(append(line, '\n')) // A client that has gone cannot be told.
	return nil
}
