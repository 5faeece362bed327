package registry

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/records"
)

const maxOpenInvitations = 1000

// ErrNoInvitation is the one answer for an invitation that is used, expired, revoked or unknown.
var ErrNoInvitation = apierr.NotFound("invitation not found: it may be used, expired or revoked")

// Invitation lives in its tenant's record, so that spending it and joining are one write.
type Invitation struct {
	ID        string       `json:"id"`
	TokenHash []byte       `json:"tokenHash"`
	Role      ident.Role   `json:"role"`
	Groups    []string     `json:"groups,omitempty"`
	Email     string       `json:"email,omitempty"`
	By        ident.UserID `json:"by"`
	CreatedAt time.Time    `json:"createdAt"`
	ExpiresAt time.Time    `json:"expiresAt"`
	// SignedUp is the one new user who may sign up with the invitation, once one has tried to.
	SignedUp ident.UserID `json:"signedUp,omitempty"`
}

// NewInvitation completes an invitation that has its Role, Groups, Email and By, and returns it with the token that redeems it.
func NewInvitation(tenant ident.TenantID, invitation Invitation, life time.Duration) (Invitation, string) {
	token := base64.RawURLEncoding.EncodeToString([]byte(tenant)) + "." + rand.Text()
	invitation.ID, invitation.TokenHash, invitation.CreatedAt = records.NewID(), hashToken(token), now()
	invitation.ExpiresAt = invitation.CreatedAt.Add(life)
	return invitation, token
}

// InvitedTenant returns the tenant that a token claims to be for.
func InvitedTenant(token string) (ident.TenantID, error) {
	const longest = 1024
	encoded, _, _ := strings.Cut(token, ".")
	tenant, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || len(tenant) > longest || !utf8.Valid(tenant) || !strings.HasPrefix(string(tenant), ident.TenantPrefix) {
		return "", ErrNoInvitation
	}
	return ident.TenantID(tenant), nil
}

// A token has 130 random bits, so a fast hash is enough.
func hashToken(token string) []byte {
	sum := sha256.Sum256([]byte(token))
	return sum[:]
}

// OpenInvitations lists those that can still be accepted.
func (t *Tenant) OpenInvitations() []Invitation {
	return slices.DeleteFunc(slices.Clone(t.Invitations), func(i Invitation) bool { return time.Now().After(i.ExpiresAt) })
}

// Invite adds an invitation.
func (t *Tenant) Invite(invitation Invitation) error {
	open := slices.DeleteFunc(t.OpenInvitations(), func(i Invitation) bool { return i.ID == invitation.ID })
	if len(open) >= maxOpenInvitations {
		return apierr.Forbidden("a tenant has at most %d open invitations", maxOpenInvitations)
	}
	t.Invitations = slices.Concat(open, []Invitation{invitation})
	return nil
}

// Invitation returns the open invitation that a token redeems, or fails with ErrNoInvitation.
func (t *Tenant) Invitation(token string) (Invitation, error) {
	hash := hashToken(token)
	for _, invitation := range t.OpenInvitations() {
		if subtle.ConstantTimeCompare(hash, invitation.TokenHash) == 1 && !t.Deleted() {
			return invitation, nil
		}
	}
	return Invitation{}, ErrNoInvitation
}

// UsableInvitation is Tenant.Invitation, but counts one whose maker is gone as unknown: they could otherwise come back under another name.
func (r *Registry) UsableInvitation(ctx context.Context, t *Tenant, token string) (Invitation, error) {
	invitation, err := t.Invitation(token)
	if err != nil {
		return invitation, err
	}
	gone, err := r.inviterIsGone(ctx, invitation.By)
	if err == nil && gone {
		err = ErrNoInvitation
	}
	return invitation, err
}

// inviterIsGone reports whether the user who made an invitation has been deleted or suspended, or the API key revoked.
func (r *Registry) inviterIsGone(ctx context.Context, inviter ident.UserID) (bool, error) {
	if key, isKey := inviter.APIKey(); isKey {
		if err := r.ConfirmAPIKey(ctx, key); !errors.Is(err, ErrBadAPIKey) {
			return false, err
		}
		return true, nil
	}
	user, err := r.FreshUser(ctx, inviter)
	return !user.Active(), err
}

// Redeem spends an invitation on a user. A member keeps their role and groups, and leaves it unspent.
func (t *Tenant) Redeem(invitation Invitation, user ident.UserID) {
	if t.member(user) == nil {
		t.Invitations = slices.DeleteFunc(t.Invitations, func(i Invitation) bool { return i.ID == invitation.ID })
		t.add(user, invitation.Role, invitation.ID)
		t.SetGroups(user, invitation.Groups)
	}
}

// Revoke takes back an open invitation, or fails with ErrNoInvitation.
func (t *Tenant) Revoke(id string) error {
	if !t.revoke(func(i Invitation) bool { return i.ID == id }) {
		return ErrNoInvitation
	}
	return nil
}

func (t *Tenant) revokeInvitationsBy(user ident.UserID) {
	t.revoke(func(i Invitation) bool { return i.By == user })
}

func (t *Tenant) revoke(matches func(Invitation) bool) (found bool) {
	t.Invitations = slices.DeleteFunc(t.OpenInvitations(), func(i Invitation) bool {
		if matches(i) {
			t.markEnded(i.ID)
			found = true
		}
		return matches(i)
	})
	return found
}
