package main

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	eval "couchgate/acl/rules"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/rules/rulefile"
	"couchgate/internal/store/transfer"
)

// readRules is AfterApply for --rules.
func (c *importCommand) readRules() error {
	if c.Rules == "" {
		return nil
	}
	files, err := rulefile.Read(c.Rules, dbname.Legal)
	if err != nil {
		return fmt.Errorf("--rules: %w", err)
	}
	c.givenRules = rulefile.Sources(files)
	return nil
}

// rulesAfterImport returns the rules in force, with those of --rules for the apps that have none. reg may be nil.
func (c *importCommand) rulesAfterImport(ctx context.Context, reg *registry.Registry) (apps map[string]eval.Source, changed bool, err error) {
	var inForce *registry.Rules
	if reg != nil {
		inForce, err = reg.Rules(ctx)
	}
	apps = map[string]eval.Source{}
	maps.Copy(apps, c.givenRules)
	if inForce != nil {
		maps.Copy(apps, inForce.Apps)
	}
	return apps, !inForce.Equal(apps), err
}

// requireReadRules refuses to bring databases from under a read rule to where they would have none. It creates no store.
func (c *importCommand) requireReadRules(ctx context.Context, out terminal, databases []string) error {
	if c.MembersReadAll || len(databases) == 0 {
		return nil
	}
	target, err := c.openIfExists(ctx, out)
	if err != nil {
		return err
	}
	defer target.Close()
	apps, _, err := c.rulesAfterImport(ctx, target.Registry)
	if err != nil {
		return err
	}
	open := slices.DeleteFunc(databases, func(name string) bool { return len(apps[name].Read) > 0 })
	if len(open) == 0 {
		return nil
	}
	return fmt.Errorf("nothing was written: the source may hide documents of %s by a read rule, and here every member would read them all. "+
		"Give the rules with --rules DIR, or with couchgate rules push if the app has other rules here. "+
		"If members may read everything, add --members-read-all", strings.Join(open, ", "))
}

// addRules comes before the first document is written, since a server may be running.
func (c *importCommand) addRules(ctx context.Context, reg *registry.Registry, report *transfer.Report) error {
	apps, changed, err := c.rulesAfterImport(ctx, reg)
	if err != nil || !changed {
		return err
	}
	// They are forced, so that an instance that starts with its earlier files does not remove them.
	if err := reg.ForceRules(ctx, apps); err != nil {
		return err
	}
	report.Say("The rules in %s are in force for the apps that had none.", c.Rules)
	return nil
}

// requireSourcesReadRule is requireReadRules for a --from that names a tenant's database in another deployment's store.
func (c *importCommand) requireSourcesReadRule(ctx context.Context, out terminal) error {
	source := c.options.Source
	parts := strings.SplitN(source.Name, dbname.Separator, 3)
	if len(parts) < 3 {
		return nil
	}
	var theirs registry.Rules
	theirRegistry := transfer.Database{Transport: source.Transport, Name: dbname.Registry(parts[0])}
	err := theirRegistry.Call(ctx, http.MethodGet, "/"+url.PathEscape(registry.RulesDocID), nil, &theirs)
	// A registry that cannot be read may hold a read rule.
	if transfer.Status(err) == http.StatusNotFound || err == nil && len(theirs.Apps[dbname.Unescape(parts[2])].Read) == 0 {
		return nil
	}
	return c.requireReadRules(ctx, out, []string{c.options.Database})
}
