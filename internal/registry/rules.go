package registry

import (
	"context"
	"maps"
	"slices"
	"time"

	"couchgate/acl/rules"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

const rulesKey = "published"

// Rules are the rules in force: see PublishRules.
// Every instance applies them, whatever its own files say, so all agree during a rolling upgrade.
type Rules struct {
	records.Meta
	Apps map[string]rules.Source `json:"apps"`
	// Copied lists the apps that have a read rule, or ever had one. Their users go on reading from copies,
	// because devices hold revisions that only a copy can make sense of.
	Copied      []string  `json:"copied,omitempty"`
	PublishedAt time.Time `json:"publishedAt"`
	// Versions has the digests of the latest sets of rules, oldest first. A set that comes back in force keeps its place.
	Versions []string `json:"versions,omitempty"`
}

func mergeRules(winner, loser *Rules) {
	if loser.PublishedAt.After(winner.PublishedAt) {
		winner.Apps, winner.PublishedAt, winner.Versions = loser.Apps, loser.PublishedAt, loser.Versions
	}
	winner.addCopied(loser.Copied...)
}

func (r *Rules) addCopied(apps ...string) {
	r.Copied = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Copied, apps))))
}

// Are reports whether these are the rules in force. r may be nil.
func (r *Rules) Are(apps map[string]rules.Source) bool {
	if r == nil {
		return len(apps) == 0
	}
	return maps.EqualFunc(r.Apps, apps, rules.Source.Equal)
}

// Rules returns the rules in force, or nil if there never were any.
func (r *Registry) Rules(ctx context.Context) (*Rules, error) { return r.rules.Get(ctx, rulesKey) }

// PublishRules puts the rules that an instance starts with in force on every instance. If they are older than
// those in force, and an instance that has the newer ones is running, it only logs a warning.
func (r *Registry) PublishRules(ctx context.Context, apps map[string]rules.Source) error {
	r.ownRules = &apps
	inForce, err := r.rules.Load(ctx, rulesKey)
	if err != nil {
		return err
	}
	if inForce.compareAge(apps) < 0 {
		switch held, err := r.isHeld(ctx, rollCallKey); {
		case err != nil:
			return err
		case held:
			r.log.WarnContext(ctx, "newer_rules_stay", "warning", "The files in --rules are older than the rules of a running instance, so those stay in force. "+
				"To go back to these, run couchgate rules publish.")
			return nil
		}
	}
	return r.updateRules(ctx, apps, func(stored *Rules) bool {
		// Rules that were published during the wait above have an instance too.
		overtaken := stored.compareAge(apps) < 0 && (inForce == nil || !stored.Are(inForce.Apps))
		return !overtaken && (stored.addVersion(apps) || !stored.Are(apps))
	})
}

// ForceRules puts rules in force as the newest, whatever the running instances have.
func (r *Registry) ForceRules(ctx context.Context, apps map[string]rules.Source) error {
	digest := rulesDigest(apps)
	return r.updateRules(ctx, apps, func(stored *Rules) bool {
		stored.Versions = slices.DeleteFunc(stored.Versions, func(version string) bool { return version == digest })
		stored.addVersion(apps)
		return true
	})
}

// updateRules stores apps if wanted, which may also change the record, says so.
func (r *Registry) updateRules(ctx context.Context, apps map[string]rules.Source, wanted func(stored *Rules) bool) error {
	differed := false
	_, wrote, err := r.rules.Update(ctx, rulesKey, func(stored *Rules) error {
		if !wanted(stored) {
			return records.ErrUnchanged
		}
		differed = !stored.Are(apps)
		stored.Apps, stored.PublishedAt = apps, now()
		for app, source := range apps {
			if len(source.Read) > 0 {
				stored.addCopied(app)
			}
		}
		return nil
	})
	if wrote && differed {
		defer delayRevocationReply(time.Now())
		audit.Record(ctx, r.log, "rules_changed", "apps", slices.Sorted(maps.Keys(apps)))
	}
	return err
}
