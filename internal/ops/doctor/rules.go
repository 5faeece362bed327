package doctor

import (
	"context"
	"maps"
	"slices"
	"strings"

	"couchgate/internal/config"
	"couchgate/internal/store/couch"
)

// checkRules checks the files in --rules, and compares them with the rules that the running instances apply.
func (d *doctor) checkRules(ctx context.Context, reg registryState) {
	const area = "rules"
	var files []config.RulesFile
	if dir := d.settings.Rules; dir != "" {
		var err error
		if files, err = config.ReadRules(dir, d.catalog().TenantsHave); err != nil {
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
	case d.settings.Rules != "" && !inForce.Equal(config.RuleSources(files)):
		d.warn(area, "Nothing, if these are the new rules: starting serve puts them in force on every instance. For older ones, run couchgate rules publish.",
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
	var names []string
	if _, err := reg.store.get(ctx, "/_all_dbs", &names); err != nil {
		d.warn(area, "Check the store, and run doctor again.", "the copies could not be counted: %v", err)
		return
	}
	count := map[couch.UserDatabaseKind]int{}
	for _, name := range names {
		count[couch.UserDatabaseKindOf(d.settings.DBPrefix, name)]++
	}
	d.ok(area, "users' copies: %d, lists of refused edits: %d", count[couch.Copy], count[couch.Refused])
}
