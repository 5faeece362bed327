package rules

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"reflect"
	"slices"

	eval "couchgate/acl/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/transfer"
)

// begunID marks a source whose gate has had an index.
const begunID = "/_local/couchgate-gate"

// begin makes the first commit of a journal. If the database was in use before its app had rules, it holds
// the source as that was open to its members then. Putting the rules in force then withdraws what each of them loses.
func (g *Gate) begin(ctx context.Context) error {
	d := g.newDraft(ctx)
	d.next.Origin, d.next.Epoch, d.changesHead, d.inForce = randomID(), randomID(), true, withoutRules
	inForce, err := g.rulesInForce(ctx)
	if err != nil {
		return err
	}
	if _, err := d.describeSource(); err != nil {
		return err
	}
	// After a journal was lost, there is no telling what members were allowed.
	err = g.source.Call(ctx, http.MethodGet, begunID, nil, nil)
	isFirst := transfer.IsMissing(err)
	if err != nil && !isFirst {
		return err
	}
	tenant, err := g.opts.Registry.FreshTenant(ctx, g.Tenant)
	if err != nil {
		return err
	} else if tenant == nil {
		return errNotAMember
	}
	for _, member := range tenant.Members {
		if isFirst && member.JoinedAt.Before(inForce.openUntil) {
			d.wanted = append(d.wanted, index.Key{User: member.User})
		}
	}
	if len(d.wanted) > 0 {
		if err := errors.Join(d.readWhole(false), d.gatherReaders()); err != nil {
			return err
		}
	}
	if err := d.commit(true); err != nil || !isFirst {
		return err
	}
	if err := g.source.Call(ctx, http.MethodPut, begunID, struct{}{}, nil); err != nil {
		g.opts.Logger.DebugContext(ctx, "a database could not be marked as having an index", "error", err)
	}
	return nil
}

// gatherReaders puts those into the draft who are new, are gone, or have other rights.
func (d *draft) gatherReaders() error {
	reg := d.opts.Registry
	given, lastReader := d.Readers, d.next.LastReader
	for confirmed := false; ; confirmed = true {
		tenant, err := reg.Tenant(d.ctx, d.Tenant)
		if err != nil {
			return err
		} else if tenant == nil {
			return errNotAMember
		}
		d.tenant, d.Readers, d.next.LastReader = tenant, slices.Clip(given), lastReader
		if err := d.compareReaders(); err != nil || len(d.Readers) == 0 || confirmed {
			d.rightsChecked = tenant.StoreRev
			return err
		}
		// The cache may be behind the instance that last committed, and must not take its change back.
		if err := reg.CatchUp(d.ctx); err != nil {
			return err
		}
	}
}

func (d *draft) compareReaders() error {
	app := d.inForce.App
	current := map[index.Key]*index.Reader{}
	d.state.Lock()
	if d.tenant.StoreRev != d.rightsChecked || d.App != nil || app.ReadUsesUserRecord() {
		for _, r := range d.index.Readers() {
			current[r.Key] = r
		}
	}
	for _, key := range d.wanted {
		if current[key] = nil; d.hasReader(key) {
			view, _ := d.index.View(key)
			current[key] = view.Reader
		}
	}
	d.state.Unlock()
	// What a wish has defined gets its rights here.
	given := d.Readers
	d.Readers = nil
	for _, r := range given {
		if delete(current, r.Key); r.Gone {
			d.Readers = append(d.Readers, r)
		} else if err := d.compareReader(r.Key, r, true); err != nil {
			return err
		}
	}
	for key, r := range current {
		if err := d.compareReader(key, r, false); err != nil {
			return err
		}
	}
	return nil
}

// hasReader needs the state's lock.
func (g *Gate) hasReader(key index.Key) bool {
	if g.index == nil {
		return false
	}
	_, found := g.index.View(key)
	return found
}

// compareReader adds a reader to the draft if they differ from what is stored, which may be nil.
func (d *draft) compareReader(key index.Key, stored *index.Reader, always bool) error {
	membership := d.tenant.Membership(key.User)
	joined := membership.JoinedAt.UnixMilli()
	if stored != nil && stored.Number != 0 && (membership.Role == "" || stored.Joined != joined) {
		d.Readers, stored = append(d.Readers, &index.Reader{Key: key, Number: stored.Number, Gone: true}), nil
	}
	if membership.Role == "" || stored == nil && (key.Subset != "" || !slices.Contains(d.wanted, key)) {
		return nil
	}
	app := d.inForce.App
	subject, err := d.subjectOf(d.ctx, d.tenant, key.User, app.ReadUsesUserRecord())
	now := *cmp.Or(stored, &index.Reader{Key: key})
	now.Subject, now.Joined = app.Narrow(subject), joined
	if now.Number == 0 {
		d.next.LastReader++
		now.Number = d.next.LastReader
	}
	if always || stored == nil || !sameSubject(now.Subject, stored.Subject) {
		d.Readers = append(d.Readers, &now)
	}
	return err
}

func sameSubject(a, b eval.Subject) bool {
	sameGroups := slices.Equal(a.Groups, b.Groups)
	a.Groups, b.Groups = nil, nil
	return sameGroups && reflect.DeepEqual(a, b)
}
