package registry

import (
	"context"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/records"
)

// ErrEmailTaken is the 409 for an address that another user holds.
var ErrEmailTaken = apierr.Conflict("another user has this email address")

// maxOwnEmailChanges bounds the claims that one user can leave behind: each address ever taken keeps a record.
const maxOwnEmailChanges = 1000

// CountOwnEmailChange counts an address that users set for themselves, and refuses one too many.
func (u *User) CountOwnEmailChange() error {
	if u.OwnEmailChanges++; u.OwnEmailChanges > maxOwnEmailChanges {
		return apierr.Forbidden("users can change their own email %d times; ask an administrator to change it", maxOwnEmailChanges)
	}
	return nil
}

// emailClaim makes an address unique: its id is the address, so the store lets only one user take it. It counts only
// while its holder's record has that address.
type emailClaim struct {
	records.Meta
	Holder ident.UserID `json:"holder"`
	// Draft is the holder's record as it is about to be written. Another request that finds it stores it too, which
	// succeeds at most once. So nobody has to guess whether the first writer is slow or has crashed.
	Draft *User `json:"draft,omitempty"`
}

// reservedEmail is the address that no other user can take. A deleted user reserves none.
func (u *User) reservedEmail() string {
	if u.Deleted() {
		return ""
	}
	return NormalEmail(u.Email.Address)
}

// UserByEmail returns the user who holds an address, trusted or not, or nil. It reads past the cache.
func (r *Registry) UserByEmail(ctx context.Context, address string) (*User, error) {
	_, holder, err := r.emailHolder(ctx, NormalEmail(address))
	return holder, err
}

func (r *Registry) emailHolder(ctx context.Context, address string) (*emailClaim, *User, error) {
	claim, err := r.emails.Load(ctx, address)
	if err != nil || claim == nil {
		return nil, nil, err
	}
	if claim.Draft != nil {
		if err := ignoreStale(r.users.Put(ctx, claim.Draft)); err != nil {
			return nil, nil, err
		}
	}
	holder, err := r.users.Load(ctx, string(claim.Holder))
	if err != nil || holder == nil || holder.reservedEmail() != address {
		return claim, nil, err
	}
	return claim, holder, nil
}

// claimEmail reserves the address of a user whose record is written next.
func (r *Registry) claimEmail(ctx context.Context, draft *User) (*emailClaim, error) {
	address := draft.reservedEmail()
	claim, holder, err := r.emailHolder(ctx, address)
	switch {
	case err != nil:
		return nil, err
	case holder == nil:
	case holder.ID == draft.ID:
		return nil, records.ErrStale
	case holder.Email.Trusted || !draft.Email.Trusted:
		return nil, ErrEmailTaken
	default:
		before, _ := deepCopy(holder)
		holder.Email = Email{}
		holder.prepareWrite(before)
		if err := r.users.Put(ctx, holder); err != nil {
			return nil, err
		}
	}
	if claim == nil {
		claim = &emailClaim{Meta: records.Meta{DocID: r.emails.DocID(address)}}
	}
	claim.Holder, claim.Draft = draft.ID, draft
	return claim, r.emails.Put(ctx, claim)
}

// clearDraft removes the draft from a claim once its user is written. Failing to is harmless, since the draft names a
// revision that is no longer current.
func (r *Registry) clearDraft(ctx context.Context, claim *emailClaim) {
	if claim == nil || !claim.Stored() {
		return
	}
	claim.Draft = nil
	if err := ignoreStale(r.emails.Put(ctx, claim)); err != nil {
		r.log.WarnContext(ctx, "could not tidy an email claim", "error", err)
	}
}
