package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry/audit"
)

// MaxRetiredKeys is how many earlier signing keys are kept. A rotation past that drops the oldest, and so ends its tokens.
const MaxRetiredKeys = 20

var errNoDeployment = apierr.Unavailable("the store", errors.New("the registry has lost its record of the deployment"))

// SigningKeys returns the keys of couchgate's own tokens. With fresh, it reads past the cache.
func (r *Registry) SigningKeys(ctx context.Context, fresh bool) (*ident.SigningKeys, error) {
	read := r.deployments.Get
	if fresh {
		read = r.deployments.Fresh
	}
	d, err := read(ctx, deploymentKey)
	if d == nil {
		return nil, cmp.Or[error](err, errNoDeployment)
	}
	return &d.SigningKeys, nil
}

// URLSecret is what the key of signed URLs is derived from.
func (r *Registry) URLSecret(ctx context.Context) ([]byte, error) {
	keys, err := r.SigningKeys(ctx, false)
	if err != nil {
		return nil, err
	}
	return slices.Concat(r.Secret(), []byte(keys.URLSalt)), nil
}

// RotateSigningKey makes next, a private JWK, the key that signs. The key that it replaces is retired: publicHalf
// gives what is kept of it. With revoke, no earlier key is kept, and all that rests on one of them ends.
func (r *Registry) RotateSigningKey(ctx context.Context, next []byte, publicHalf func([]byte) ([]byte, error), revoke bool) (*ident.SigningKeys, error) {
	d, _, err := r.deployments.Update(ctx, deploymentKey, func(d *deployment) error {
		if !d.Stored() {
			return errNoDeployment
		}
		if revoke {
			d.Retired, d.RevokedThrough, d.URLSalt = nil, d.Generation(), rand.Text()
		} else {
			public, err := publicHalf(d.Key)
			if err != nil {
				return err
			}
			d.Retired = append(d.Retired, ident.RetiredKey{Generation: d.Generation(), Public: public, RetiredAt: now()})
			d.Retired = d.Retired[max(0, len(d.Retired)-MaxRetiredKeys):]
		}
		d.Key = next
		d.Rotations++
		return nil
	})
	if err != nil {
		return nil, err
	}
	defer delayRevocationReply(time.Now())
	audit.Record(ctx, r.log, "signing_key_rotated", "generation", d.Generation(), "revoked", revoke)
	return &d.SigningKeys, nil
}

// mergeDeployments keeps the keys of the side that revoked most, or else rotated most. Records with different
// ids come from two first starts that raced, and have nothing to merge.
func mergeDeployments(winner, loser *deployment) {
	newer := cmp.Or(cmp.Compare(loser.RevokedThrough, winner.RevokedThrough), cmp.Compare(loser.Rotations, winner.Rotations)) > 0
	if newer && loser.UUID == winner.UUID {
		winner.SigningKeys = loser.SigningKeys
	}
}
