package registry

import (
	"context"
	"maps"
	"slices"
	"time"

	"couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/registry/audit"
	"couchgate/internal/registry/records"
)

const rulesKey = "published"

// RulesDocID is the id of the Rules in the registry's database.
const RulesDocID = "rules:" + rulesKey

// Rules are the rules in force: see PublishRules.
// Every instance applies them, whatever its own files say, so all agree during a rolling upgrade.
type Rules struct {
	records.Meta
	Apps map[string]rules.Source `json:"apps"`
	// Gated has, for each app that has ever had rules, the time until which its members could read all of it unseen.
	// Such an app keeps its gate, because devices hold revisions that only the gate can make sense of.
	Gated map[string]time.Time `json:"gated,omitempty"`
	// OwnLocals lists the apps that have ever had a read rule. Each user's _local documents are their own there.
	OwnLocals []string `json:"copied,omitempty"`
	// Restored has the time of each tenant's last restore, and under the empty id that of the whole deployment.
	Restored    map[ident.TenantID]time.Time `json:"restored,omitempty"`
	PublishedAt time.Time                    `json:"publishedAt"`
	// Pushed is the digest of the rules that the operator last put in force by command. Older files never replace those.
	Pushed string `json:"pushed,omitempty"`
	// Versions has the digests of the latest sets of rules, oldest first. A set that comes back in force keeps its place.
	Versions []string `json:"versions,omitempty"`
}

func mergeRules(winner, loser *Rules) {
	if loser.PublishedAt.After(winner.PublishedAt) {
		winner.Apps, winner.PublishedAt, winner.Versions, winner.Pushed = loser.Apps, loser.PublishedAt, loser.Versions, loser.Pushed
	}
	winner.addOwnLocals(loser.OwnLocals...)
	for app, since := range loser.Gated {
		winner.addGate(app, since)
	}
	for tenant, at := range loser.Restored {
		winner.addRestore(tenant, at)
	}
}

func (r *Rules) addOwnLocals(apps ...string) {
	r.OwnLocals = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.OwnLocals, apps))))
}

func (r *Rules) addGate(app string, since time.Time) {
	if r.Gated == nil {
		r.Gated = map[string]time.Time{}
	}
	if _, found := r.Gated[app]; !found {
		r.Gated[app] = since
	}
}

func (r *Rules) addRestore(tenant ident.TenantID, at time.Time) {
	if r.Restored == nil {
		r.Restored = map[ident.TenantID]time.Time{}
	}
	if at.After(r.Restored[tenant]) {
		r.Restored[tenant] = at
	}
}

// RestoreOf is when a tenant's databases were last restored, or the zero time. r may be nil.
func (r *Rules) RestoreOf(tenant ident.TenantID) time.Time {
	if r == nil {
		return time.Time{}
	}
	return slices.MaxFunc([]time.Time{r.Restored[tenant], r.Restored[""]}, time.Time.Compare)
}

// NoteRestore records that a tenant, or with an empty id the whole deployment, has just been restored. Restores before forgetBefore are forgotten.
func (r *Registry) NoteRestore(ctx context.Context, tenant ident.TenantID, forgetBefore time.Time) error {
	_, _, err := r.rules.Update(ctx, rulesKey, func(stored *Rules) error {
		if len(stored.Gated) == 0 {
			return records.ErrUnchanged
		}
		maps.DeleteFunc(stored.Restored, func(_ ident.TenantID, at time.Time) bool { return at.Before(forgetBefore) })
		stored.addRestore(tenant, now())
		return nil
	})
	return err
}

// ForgetRestores keeps any further database from beginning to recover.
func (r *Registry) ForgetRestores(ctx context.Context) error {
	_, _, err := r.rules.Update(ctx, rulesKey, func(stored *Rules) error {
		if len(stored.Restored) == 0 {
			return records.ErrUnchanged
		}
		stored.Restored = nil
		return nil
	})
	return err
}

// gateApps gives format 2's apps their gates. One that had copies has kept track of what each member was shown.
func gateApps(ctx context.Context, r *Registry) error {
	_, _, err := r.rules.Update(ctx, rulesKey, func(stored *Rules) error {
		if !stored.Stored() {
			return records.ErrUnchanged
		}
		for _, app := range stored.OwnLocals {
			stored.addGate(app, time.Time{})
		}
		for app := range stored.Apps {
			stored.addGate(app, now())
		}
		return nil
	})
	return err
}

// Equal reports whether these are the rules in force. r may be nil.
func (r *Rules) Equal(apps map[string]rules.Source) bool {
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
		held := inForce.Pushed == rulesDigest(inForce.Apps)
		if !held {
			held, err = r.isHeld(ctx, rollCallKey)
		}
		switch {
		case err != nil:
			return err
		case held:
			r.log.WarnContext(ctx, "newer_rules_stay", "warning", "The files in --rules are older than rules that were pushed or that a running instance has, so those stay in force. "+
				"To go back to these, run couchgate rules push.")
			return nil
		}
	}
	return r.updateRules(ctx, apps, func(stored *Rules) bool {
		// Rules that were published during the wait above have an instance too.
		overtaken := stored.compareAge(apps) < 0 && (inForce == nil || !stored.Equal(inForce.Apps))
		return !overtaken && (stored.addVersion(apps) || !stored.Equal(apps))
	})
}

// ForceRules puts rules in force as the newest, whatever the running instances have.
func (r *Registry) ForceRules(ctx context.Context, apps map[string]rules.Source) error {
	digest := rulesDigest(apps)
	return r.updateRules(ctx, apps, func(stored *Rules) bool {
		stored.Versions = slices.DeleteFunc(stored.Versions, func(version string) bool { return version == digest })
		stored.addVersion(apps)
		stored.Pushed = digest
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
		differed = !stored.Equal(apps)
		stored.Apps, stored.PublishedAt = apps, now()
		for app, source := range apps {
			if stored.addGate(app, now()); len(source.Read) > 0 {
				stored.addOwnLocals(app)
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
