package doctor

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"couchgate/internal/registry"
	"couchgate/internal/rules"
	"couchgate/internal/rules/rulefile"
	"couchgate/internal/store/couch"
)

// checkRules checks the files in --rules, and compares them with the rules that the running instances apply.
func (d *doctor) checkRules(ctx context.Context, reg registryState) {
	const area = "rules"
	var files []rulefile.File
	if dir := d.settings.Rules; dir != "" {
		var err error
		if files, err = rulefile.Read(dir, d.catalog().TenantsHave); err != nil {
			d.fail(area, "Correct this; serve would not start.", "%v", err)
			return
		}
		d.ok(area, "%s well-formed", plural(len(files), "file"))
	}
	if reg.Registry == nil {
		return
	}
	inForce, err := reg.Rules(ctx)
	switch {
	case err != nil:
		d.fail(area, "Check the store, and run doctor again.", "%v", err)
	case d.settings.Rules != "" && !inForce.Equal(rulefile.Sources(files)):
		d.warn(area, "Nothing, if these are the new rules: starting serve puts them in force on every instance. For older ones, run couchgate rules push.",
			"the files differ from the rules in force")
	case d.settings.Rules == "" && !inForce.Equal(nil):
		d.warn(area, "Give --rules the folder that they came from, or an empty one to remove them.", "there is no --rules, and the stored rules stay in force")
	}
	if inForce == nil {
		return
	}
	if len(inForce.Apps) > 0 {
		d.ok(area, "in force for %s", strings.Join(slices.Sorted(maps.Keys(inForce.Apps)), ", "))
	}
	if err := d.checkBesideSources(ctx, reg, inForce); err != nil {
		d.warn(area, "Check the store, and run doctor again.", "the databases with rules could not be checked: %v", err)
	}
}

// checkBesideSources counts what is kept beside the databases with rules, and names those that are recovering.
func (d *doctor) checkBesideSources(ctx context.Context, reg registryState, inForce *registry.Rules) error {
	const area, mostNamed = "rules", 20
	var names, recovering []string
	if _, err := reg.store.get(ctx, "/_all_dbs", &names); err != nil {
		return err
	}
	count := map[couch.UserDatabaseKind]int{}
	for _, name := range names {
		kind := couch.UserDatabaseKindOf(d.settings.DBPrefix, name)
		if kind.IsQuery() {
			kind = couch.Query
		}
		if count[kind]++; kind != couch.Index {
			continue
		}
		var db couch.UserDatabase
		var recovery rules.Recovery
		status, err := reg.store.get(ctx, couch.Path(name)+couch.DescriptionPath, &db)
		if err == nil {
			status, err = reg.store.get(ctx, couch.Path(name)+rules.RecoveryPath, &recovery)
		}
		if status == http.StatusNotFound {
			continue // It is being made or deleted.
		} else if err != nil {
			return err
		}
		tenant, err := reg.Tenant(ctx, db.Tenant)
		if err != nil {
			return err
		}
		if until := recovery.End(inForce, tenant); !until.IsZero() {
			recovering = append(recovering, string(db.Tenant)+"/"+db.App+" until "+until.UTC().Format(time.DateOnly))
		}
	}
	d.ok(area, "indexes: %d, histories: %d, copies for queries: %d, lists of refused edits: %d",
		count[couch.Index], count[couch.History], count[couch.Query], count[couch.Refused])
	if count[couch.Copy] > 0 {
		d.warn(area, "Start serve, which migrates them before it answers.", "users' copies of an earlier release: %d", count[couch.Copy])
	}
	if len(recovering) > 0 {
		d.warn(area, "Once the devices have synced, see couchgate refused list, and then run couchgate refused end-recovery.",
			"%s recovering, among them %s", plural(len(recovering), "database"), strings.Join(recovering[:min(len(recovering), mostNamed)], ", "))
	}
	return nil
}
