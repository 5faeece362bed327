package registry

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// ErrEmpty says that no server has run on this store yet.
var ErrEmpty = errors.New("the store holds no couchgate registry yet")

// migrations lists the steps between stored formats: entry i takes format i+1 to i+2. Each must be safe to repeat,
// since two instances may run it at once and a crash may interrupt it.
func migrations() []func(context.Context, *Registry) error {
	return []func(context.Context, *Registry) error{
		// Format 2 only adds fields and kinds of record, so nothing is rewritten. The number keeps out
		// a release that would ignore what they restrict: groups, rules, quotas, suspensions and the scope of an API key.
		func(context.Context, *Registry) error { return nil },
		func(ctx context.Context, r *Registry) error {
			return errors.Join(moveBindingsToLocals(ctx, r), gateApps(ctx, r))
		},
	}
}

// Format is the version of the registry that this build writes.
func Format() int { return 1 + len(migrations()) }

const (
	deploymentKey = "settings"
	// deploymentID is the record's document id.
	deploymentID = "deployment:" + deploymentKey
)

// deployment is what all instances on one store share.
type deployment struct {
	records.Meta
	Format int             `json:"format"`
	UUID   string          `json:"uuid"`
	Secret []byte          `json:"secret"`
	DevKey json.RawMessage `json:"devKey"`
	ident.SigningKeys
}

// UUID names the deployment, across restarts and instances.
func (r *Registry) UUID() string { return r.deployment.UUID }

// Secret is what the service users' passwords are derived from.
func (r *Registry) Secret() []byte { return r.deployment.Secret }

// Keys returns the private keys that signed couchgate's own tokens and its dev tokens when the registry was opened.
// The first can be rotated: see SigningKeys.
func (r *Registry) Keys() (own, dev []byte) { return r.deployment.Key, r.deployment.DevKey }

func (r *Registry) openDeployment(ctx context.Context) error {
	for {
		// Instances that start together race to write this record. Reading it again after each write gives them all
		// the winner's.
		d, err := r.deployments.Load(ctx, deploymentKey)
		switch {
		case err != nil:
			return err
		case d == nil:
			d = &deployment{Meta: records.Meta{DocID: r.deployments.DocID(deploymentKey)}}
			err = r.fillDeployment(d)
		case d.Format == Format():
			r.deployment = d
			return nil
		case d.Format > Format() || d.Format < 1:
			return fmt.Errorf("the registry has format %d, and this couchgate knows formats up to %d: run a newer couchgate", d.Format, Format())
		default:
			err = migrations()[d.Format-1](ctx, r)
			d.Format++
		}
		if err == nil {
			err = r.deployments.Put(ctx, d)
		}
		if err != nil && !errors.Is(err, records.ErrStale) {
			return err
		}
	}
}

func (r *Registry) fillDeployment(d *deployment) (err error) {
	if r.options.NewKey == nil {
		return ErrEmpty
	}
	d.Format = Format()
	d.UUID = strings.ReplaceAll(uuid.NewString(), "-", "")
	d.Secret = []byte(rand.Text() + rand.Text())
	if d.Key, err = r.options.NewKey(); err != nil {
		return err
	}
	d.DevKey, err = r.options.NewKey()
	return err
}
