// Package webhooks sends the event log to the operator's receivers, signed as Standard Webhooks specifies.
//
// Each webhook has its own position in the log and its own lease, so a dead receiver holds up no other.
// Its events wait in a queue for each database, which keeps their order there and lets the databases take turns.
//
// Delivery is at least once. If an instance is killed, another takes its lease after state.LeaseTime, loads the stored
// queues, and reads on from the stored position. So it may repeat the last two seconds' events, under the same ids.
package webhooks

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"couchgate/acl/rules"
	"couchgate/internal/config"
	"couchgate/internal/events"
	"couchgate/internal/events/state"
	"couchgate/internal/limit"
)

const (
	keyPrefix    = "webhook:"
	secretPrefix = "whsec_"
	// minSecretLength is 24 bytes in base64, the least that Standard Webhooks allows.
	minSecretLength = 32
	attemptTimeout  = 15 * time.Second
	// maxReplyRead is how much of a reply is read so that its connection can be used again.
	maxReplyRead = 64 << 10
)

var errBadSecret = errors.New("secret: expected whsec_ and at least 24 random bytes in base64, as from: echo whsec_$(openssl rand -base64 32)")

// nameForm keeps a name fit for a segment of a URL's path, and for a line of a table.
var nameForm = regexp.MustCompile(`^[^/\p{Cc}]{1,100}$`)

// Hook is a webhook whose settings have been checked.
type Hook struct {
	config.Webhook
	// Host is the part of the URL that may be shown. The rest can hold a secret.
	Host      string
	signers   []*standardwebhooks.Webhook
	condition *rules.Condition
	client    *http.Client
}

// New checks the webhooks of the settings file. Its errors name the key, and quote neither the secret nor the URL, which may hold one.
func New(written []config.Webhook) (hooks []*Hook, err error) {
	for _, settings := range written {
		hook, err := newHook(settings)
		if err == nil && slices.ContainsFunc(hooks, func(other *Hook) bool { return other.Name == hook.Name }) {
			err = errors.New("name: an earlier webhook has the same name, or the same url and no name; give each its own name")
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", settings.Origin, err)
		}
		hooks = append(hooks, hook)
	}
	return hooks, nil
}

func newHook(settings config.Webhook) (hook *Hook, err error) {
	hook = &Hook{Webhook: settings}
	target, err := url.Parse(settings.URL)
	if err != nil || target.Hostname() == "" || target.Scheme != "http" && target.Scheme != "https" {
		return nil, errors.New("url: expected a URL that begins with http:// or https://")
	}
	if hook.Host = target.Host; hook.Name == "" {
		sum := sha256.Sum256([]byte(settings.URL))
		hook.Name = target.Hostname() + "-" + hex.EncodeToString(sum[:4])
	}
	if settings.Name != "" && !nameForm.MatchString(settings.Name) {
		return nil, errors.New("name: expected up to 100 characters on one line, without /")
	}
	if len(settings.Secrets) == 0 {
		return nil, errBadSecret
	}
	for _, written := range settings.Secrets {
		secret, prefixed := strings.CutPrefix(written, secretPrefix)
		signer, err := standardwebhooks.NewWebhook(secret)
		if err != nil || !prefixed || len(secret) < minSecretLength {
			return nil, errBadSecret
		}
		hook.signers = append(hook.signers, signer)
	}
	if err := events.CheckTypes(settings.Types); err != nil {
		return nil, fmt.Errorf("types: %w", err)
	}
	if settings.When != "" {
		if hook.condition, err = rules.CompileCondition(settings.When); err != nil {
			return nil, fmt.Errorf("when: %w", err)
		}
	}
	hook.client = &http.Client{
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: senders, IdleConnTimeout: time.Minute},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       attemptTimeout,
	}
	return hook, nil
}

// key begins the ids of the webhook's stored documents. It is a digest so that no name is the beginning of another.
func (h *Hook) key() string { return keyPrefix + state.Digest(h.Name) }

func (h *Hook) query() events.Query {
	query := events.Query{Filter: events.Filter{Types: h.Types}, Limit: readPage, SkipExisting: true}
	if h.App != "" {
		query.Apps = []string{h.App}
	}
	return query
}

// deliver makes one attempt. It reports false, and no error, for an event that turns out to need no sending.
func (h *Hook) deliver(ctx context.Context, log *events.Log, entry events.Entry) (sent bool, err error) {
	event := entry.Dated()
	if event.Type == events.DocumentChanged && (h.IncludeDocs || h.condition != nil) {
		found, _, err := log.AddDocuments(ctx, []events.Entry{entry})
		if err != nil || len(found) == 0 || h.condition != nil && !h.holds(found[0].Event) {
			return false, err
		}
		if h.IncludeDocs {
			event = found[0].Dated()
		}
	}
	return true, h.send(ctx, event)
}

// holds applies the condition. Where nothing tells what changed, any field may have.
func (h *Hook) holds(event events.Event) bool {
	if event.Changed == nil {
		event.Changed = rules.Changed("", string(event.Doc))
	}
	return h.condition.Holds(event.Doc, event.Changed)
}

// SendTest posts an event of the type webhook.test.
func (h *Hook) SendTest(ctx context.Context) error {
	return h.send(ctx, events.Entry{Event: events.Event{ID: "evt_" + strings.ToLower(rand.Text()), Type: "webhook.test"}, At: time.Now()}.Dated())
}

// send posts one event. Any answer but a 2xx is an error.
func (h *Hook) send(ctx context.Context, event events.Event) error {
	body, err := json.Marshal(event)
	if err != nil {
		return err
	}
	now := time.Now()
	signatures := make([]string, len(h.signers))
	for i, signer := range h.signers {
		if signatures[i], err = signer.Sign(event.ID, now, body); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, h.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "couchgate")
	request.Header.Set("Webhook-Id", event.ID)
	request.Header.Set("Webhook-Timestamp", strconv.FormatInt(now.Unix(), 10))
	request.Header.Set("Webhook-Signature", strings.Join(signatures, " "))
	response, err := h.client.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err // The URL may hold a secret.
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxReplyRead) // Only the status counts.
	if response.StatusCode < http.StatusOK || response.StatusCode >= http.StatusMultipleChoices {
		return refusal{response.StatusCode, limit.RetryAfter(response.Header, maxRetryAfter)}
	}
	return nil
}
