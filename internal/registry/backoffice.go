package registry

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"

	"github.com/google/uuid"

	"couchgate/internal/ident"
)

// BackOffice is the part of a user that only the back-office API shows.
type BackOffice struct {
	// Username is changed through CreateAccount and UpdateAccount, which keep it findable.
	Username string `json:"username,omitempty"`
	Image    string `json:"image,omitempty"`
	Bio      string `json:"bio,omitempty"`
	// Attributes follow the attribute definitions. Metadata is free.
	Attributes Verbatim `json:"attributes,omitempty"`
	Metadata   Verbatim `json:"metadata,omitempty"`
	// SecureMetadata is shown to nobody.
	SecureMetadata Verbatim   `json:"secureMetadata,omitempty"`
	External       ExternalID `json:"external,omitzero"`
	// ImportedFrom is the address of the database of users that an import took the user and their password from.
	ImportedFrom string `json:"importedFrom,omitempty"`
	// Attempt is the IdempotentRequest.Attempt of the request that made the user.
	Attempt string `json:"attempt,omitempty"`
}

// ExternalID is what another system calls a user.
type ExternalID struct {
	Kind string `json:"kind"`
	// Scope is the project or the system within which ID is unique.
	Scope string `json:"scope"`
	ID    string `json:"id"`
}

// The kinds of ExternalID.
const (
	ForeignID = "foreign"
	SystemID  = "system"
)

// NewUserID returns an id for a user whom the back office makes.
func NewUserID() ident.UserID { return ident.UserIDOf(uuid.NewString()) }

// UserByExternalID returns the newest user who has an external id and is not deleted. If there
// is none, free is the id under which to create them: all who ask get the same one.
func (r *Registry) UserByExternalID(ctx context.Context, external ExternalID) (user *User, free ident.UserID, err error) {
	for generation := 0; ; generation++ {
		id := r.derivedID(external, generation)
		found, err := r.users.Fresh(ctx, string(id))
		switch {
		case err != nil:
			return nil, "", err
		case found == nil:
			return user, id, nil
		case !found.Deleted() && found.BackOffice.External == external:
			user = found
		}
	}
}

// derivedID is keyed with the deployment's secret, so that nobody can sign in under the id before its user exists.
func (r *Registry) derivedID(external ExternalID, generation int) ident.UserID {
	const customVersion = 8
	name := encode([]any{"external id", external.Kind, external.Scope, external.ID, generation})
	return ident.UserIDOf(uuid.NewHash(hmac.New(sha256.New, r.Secret()), uuid.Nil, name, customVersion).String())
}
