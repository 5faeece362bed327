package auth

import (
	"fmt"
	"strconv"
	"time"

	"couchgate/internal/protocol/apierr"
)

// label is the kind of a refusal, fit for a metric.
type label string

const (
	missing          label = "missing"
	tooLarge         label = "too_large"
	malformed        label = "malformed"
	wrongIssuer      label = "issuer"
	devToken         label = "dev_token"
	expired          label = "expired"
	notYetValid      label = "not_yet_valid"
	wrongAlgorithm   label = "algorithm"
	unknownKey       label = "unknown_key"
	wrongSignature   label = "signature"
	wrongAudience    label = "audience"
	wrongParty       label = "authorized_party"
	wrongType        label = "type"
	boundToKey       label = "bound_to_key"
	missingClaim     label = "required_claim"
	badSubject       label = "subject"
	badOrganizations label = "organizations"
	pendingSession   label = "pending_session"
	keysUnavailable  label = "keys_unavailable"
	storeUnavailable label = "store_unavailable"
)

// refusal is why a token did not pass. Its reason quotes no text of the token,
// since reasons end up in logs and on screens.
type refusal struct {
	label  label
	reason string
	cause  error
}

func refuse(l label, format string, args ...any) *refusal {
	return &refusal{label: l, reason: fmt.Sprintf(format, args...)}
}

// keysNotAvailable is for a token that may well be good. PouchDB ends a sync for ever
// on a 401, so this one becomes a 503, which it retries.
func keysNotAvailable(cause error) *refusal {
	return &refusal{label: keysUnavailable, cause: cause}
}

// public is the reply. It never asks for Basic authentication, which would make a browser show its password box.
func (r *refusal) public() *apierr.Error {
	switch r.label {
	case keysUnavailable:
		return apierr.Unavailable("the identity provider's signing key", r.cause).
			WithHeader("Retry-After", strconv.Itoa(int(refetchEvery/time.Second)))
	case storeUnavailable:
		return apierr.From(r.cause)
	case missing:
		return apierr.Unauthorized("%s", r.reason).WithHeader("WWW-Authenticate", "Bearer")
	default:
		return apierr.Unauthorized("%s", r.reason).WithHeader("WWW-Authenticate", `Bearer error="invalid_token"`)
	}
}
