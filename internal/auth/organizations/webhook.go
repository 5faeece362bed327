package organizations

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
)

// maxWebhookAge is how old a signature may be. It is what Standard Webhooks' library allows.
const maxWebhookAge = 5 * time.Minute

// EventKind says what has happened at the provider.
type EventKind int

// The kinds of events. Ignored is any that changes nothing here.
const (
	Ignored EventKind = iota
	MemberRemoved
	OrganizationDeleted
	UserBanned
	UserNotBanned
)

// Event is what a webhook tells, with the provider's own ids.
type Event struct {
	Kind               EventKind
	Organization, User string
	// At is when it happened, in Unix milliseconds. Unlike the signature's time, it stays the same in a retry.
	At int64
}

// ReadWebhook checks the signature of a webhook of Clerk or WorkOS, and returns its event.
func ReadWebhook(secret string, header http.Header, body []byte) (Event, error) {
	verify, read := verifySvix, clerkEvent
	if header.Get("Workos-Signature") != "" {
		verify, read = verifyWorkOS, workOSEvent
	}
	if err := verify(secret, header, body); err != nil {
		return Event{}, apierr.Unauthorized("the webhook needs a signature of the last 5 minutes, made with --provider-webhook-secret: %v", err)
	}
	e := read(gjson.ParseBytes(body))
	lacksUser := e.User == "" && e.Kind != OrganizationDeleted
	lacksOrganization := e.Organization == "" && (e.Kind == MemberRemoved || e.Kind == OrganizationDeleted)
	if !gjson.ValidBytes(body) || e.Kind != Ignored && (e.At <= 0 || lacksUser || lacksOrganization) {
		return Event{}, apierr.BadRequest("the event must be JSON with its time, and the id of its user or organization")
	}
	return e, nil
}

// verifySvix checks Clerk's signature, which is that of Standard Webhooks under other headers.
func verifySvix(secret string, header http.Header, body []byte) error {
	standard := http.Header{}
	for _, name := range []string{"Id", "Timestamp", "Signature"} {
		standard.Set("Webhook-"+name, header.Get("Svix-"+name))
	}
	webhook, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return errors.New("that secret is not one of Clerk's")
	}
	return webhook.Verify(body, standard)
}

// verifyWorkOS checks a header of the form "t=MILLISECONDS, v1=HEX".
func verifyWorkOS(secret string, header http.Header, body []byte) error {
	signedAt, signature, _ := strings.Cut(strings.TrimPrefix(header.Get("Workos-Signature"), "t="), ",")
	if at, err := strconv.ParseInt(signedAt, 10, 64); err != nil || time.Since(time.UnixMilli(at)).Abs() > maxWebhookAge {
		return errors.New("its time is too far from this server's")
	}
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(signedAt + "."))
	mac.Write(body)
	if !hmac.Equal([]byte(strings.TrimSpace(signature)), []byte("v1="+hex.EncodeToString(mac.Sum(nil)))) {
		return errors.New("the signature does not match")
	}
	return nil
}

func clerkEvent(body gjson.Result) Event {
	data, at := body.Get("data"), body.Get("timestamp").Int()
	switch kind := body.Get("type").Str; {
	case kind == "organizationMembership.deleted":
		return Event{MemberRemoved, data.Get("organization.id").Str, data.Get("public_user_data.user_id").Str, at}
	case kind == "organization.deleted":
		return Event{OrganizationDeleted, data.Get("id").Str, "", at}
	case kind == "user.deleted", kind == "user.updated" && data.Get("banned").Bool():
		return Event{UserBanned, "", data.Get("id").Str, at}
	case kind == "user.updated":
		return Event{UserNotBanned, "", data.Get("id").Str, at}
	}
	return Event{}
}

func workOSEvent(body gjson.Result) Event {
	data, at := body.Get("data"), body.Get("created_at").Time().UnixMilli()
	switch kind := body.Get("event").Str; {
	case kind == "organization_membership.deleted", kind == "organization_membership.updated" && data.Get("status").Str == "inactive":
		return Event{MemberRemoved, data.Get("organization_id").Str, data.Get("user_id").Str, at}
	case kind == "organization.deleted":
		return Event{OrganizationDeleted, data.Get("id").Str, "", at}
	case kind == "user.deleted":
		return Event{UserBanned, "", data.Get("id").Str, at}
	}
	return Event{}
}
