package clerk

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
)

// requestTimeout is far longer than Push waits: a request that we abandoned could still land after the next one.
const requestTimeout = 30 * time.Second

// update sends the user's active tenant, then reads it again. Another instance
// may have sent a newer one meanwhile, which this request may have overwritten.
func (p *Pusher) update(ctx context.Context, user ident.UserID) error {
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var sent ident.TenantID
	for round := range 4 {
		sub, tenant, err := p.options.Current(ctx, user)
		if err != nil || sub == "" || round > 0 && tenant == sent {
			return err
		}
		if err := p.send(ctx, sub, tenant); err != nil {
			return err
		}
		sent = tenant
	}
	return errors.New("the active tenant keeps changing")
}

func (p *Pusher) send(ctx context.Context, sub string, tenant ident.TenantID) error {
	// Clerk merges this into the metadata that is there.
	body, err := json.Marshal(map[string]any{"public_metadata": map[string]any{"active_tenant_id": tenant}})
	if err != nil {
		return err
	}
	base := strings.TrimSuffix(strings.TrimSuffix(p.options.APIURL, "/"), "/v1")
	request, err := http.NewRequestWithContext(ctx, http.MethodPatch, base+"/v1/users/"+url.PathEscape(sub)+"/metadata", bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+p.options.SecretKey)
	request.Header.Set("Content-Type", "application/json")
	response, err := p.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, io.LimitReader(response.Body, 1<<20)) // Only to reuse the connection.
	if response.StatusCode/100 == 2 {
		return nil
	}
	return &refusal{status: response.StatusCode, retryAfter: limit.RetryAfter(response.Header, maxWait)}
}

// refusal is an answer of Clerk's other than success. A nil one stands for no answer at all.
type refusal struct {
	status     int
	retryAfter time.Duration
}

func (r *refusal) Error() string {
	hint := ""
	switch r.status {
	case http.StatusUnauthorized, http.StatusForbidden:
		hint = ": check --clerk-secret-key"
	case http.StatusNotFound:
		hint = ": the user is unknown to the Clerk instance that the secret key belongs to"
	}
	return fmt.Sprintf("the answer was %d%s", r.status, hint)
}

// isFinal reports whether asking again would get the same answer.
func (r *refusal) isFinal() bool {
	return r != nil && r.status < 500 &&
		r.status != http.StatusTooManyRequests && r.status != http.StatusRequestTimeout && r.status != http.StatusConflict
}

func (r *refusal) pause() time.Duration {
	if r == nil {
		return 0
	}
	return r.retryAfter
}
