package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	eval "couchgate/acl/rules"
	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/rules/rulefile"
)

type pushRulesCommand struct {
	config.Store `embed:""`

	Dir string `arg:"" help:"The folder that serve gets as --rules."`
	Yes bool   `help:"Go on although members would lose documents, or a field looks like a typo."`
}

func (c *pushRulesCommand) Run(ctx context.Context, out terminal) error {
	files, err := rulefile.Read(c.Dir, dbname.Legal)
	if err != nil {
		return err
	}
	// Removing all rules is too much to do by naming the wrong folder.
	if len(files) == 0 {
		return fmt.Errorf("%s holds no <app>.yaml", c.Dir)
	}
	return withGates(ctx, c.Store, out, func(b *deployment.Backend, gates *rules.Service) error {
		sources := rulefile.Sources(files)
		changed, err := changedApps(ctx, b.Registry, sources)
		if err != nil {
			return err
		}
		lost, typos, err := previewRules(ctx, b, gates, changed, out)
		if err != nil {
			return err
		} else if lost > 0 && !c.Yes {
			return errors.New("members would lose documents, so nothing was changed; if that is meant, add --yes")
		} else if typos && !c.Yes {
			return errors.New("a field's name may be a typo, so nothing was changed; if it is meant, add --yes")
		}
		if err := b.Registry.ForceRules(ctx, sources); err != nil {
			return err
		}
		_, err = fmt.Fprintf(out.stdout, "The rules in %s are in force. Give every instance these files before it next starts.\n", c.Dir)
		return err
	})
}

// change is an app's next rules.
type change struct {
	next *eval.App
	// absent has the fields that only the next rules use, until a document is found that has them.
	absent       []string
	hasDocuments bool
}

func newChange(before, after eval.Source) (*change, error) {
	next, err := eval.Compile(after)
	if err != nil {
		return nil, err
	}
	old, err := eval.Compile(before)
	if err != nil {
		return nil, err
	}
	known := old.Fields()
	return &change{next: next, absent: slices.DeleteFunc(next.Fields(), func(field string) bool { return slices.Contains(known, field) })}, nil
}

// changedApps compiles the rules that differ from those in force. An app whose file is gone gets empty ones.
func changedApps(ctx context.Context, reg *registry.Registry, sources map[string]eval.Source) (map[string]*change, error) {
	published, err := reg.Rules(ctx)
	if err != nil {
		return nil, err
	} else if published == nil {
		published = new(registry.Rules)
	}
	changed := map[string]*change{}
	for _, apps := range []map[string]eval.Source{published.Apps, sources} {
		for app := range apps {
			if err == nil && !published.Apps[app].Equal(sources[app]) {
				changed[app], err = newChange(published.Apps[app], sources[app])
			}
		}
	}
	return changed, err
}

// previewRules prints what the rules would do in each database, and returns how many documents somebody would lose,
// and whether the rules newly use a field that no document has.
func previewRules(ctx context.Context, b *deployment.Backend, gates *rules.Service, apps map[string]*change, out terminal) (lost int, typos bool, err error) {
	var gained, failing int
	err = b.Registry.EachTenant(ctx, func(tenant *registry.Tenant) error {
		if len(apps) == 0 || tenant.Deleted() {
			return nil
		}
		names, err := b.Couch.TenantDatabases(ctx, tenant.ID)
		for _, app := range slices.DeleteFunc(names, func(name string) bool { return apps[name] == nil }) {
			gate, c := gates.Gate(rules.Database{Tenant: tenant.ID, App: app}), apps[app]
			p, err := gate.Preview(ctx, c.next)
			if err != nil {
				return fmt.Errorf("%s of %s: %w", app, tenant.ID, err)
			}
			absent, hasDocuments, err := gate.AbsentFields(ctx, c.absent)
			if err != nil {
				return fmt.Errorf("%s of %s: %w", app, tenant.ID, err)
			}
			c.absent, c.hasDocuments = absent, c.hasDocuments || hasDocuments
			if gained, lost, failing = gained+p.Gained, lost+p.Lost, failing+p.Failing; p.Gained+p.Lost+p.Failing > 0 {
				fmt.Fprintf(out.stdout, "%q, %s: %d gained, %d lost (members who lose any: %d), %d failing\n", tenant.ID, app, p.Gained, p.Lost, p.Losers, p.Failing)
			}
			if p.Failure != nil {
				fmt.Fprintf(out.stdout, "  line %d fails: %q\n", p.Failure.Line, p.Failure.Failure)
			}
		}
		return err
	})
	if err != nil {
		return 0, false, err
	}
	for _, app := range slices.Sorted(maps.Keys(apps)) {
		if c := apps[app]; c.hasDocuments && len(c.absent) > 0 {
			typos = true
			fmt.Fprintf(out.stdout, "%s: no document has these fields, which the rules newly use: %q\n", app, c.absent)
		}
	}
	fmt.Fprintf(out.stdout, "Documents that a member would gain: %d. That a member would lose: %d. On which an expression fails: %d.\n", gained, lost, failing)
	return lost, typos, nil
}
