package server

import (
	"fmt"
	"slices"
	"sync"

	"couchgate/acl/rules"
	"couchgate/examples"
	"couchgate/internal/config"
	"couchgate/internal/rules/rulefile"
)

// demoApp is the demo's folder, and the database that it prefers.
const demoApp = "checklist"

// demoSite is the example app that --dev serves.
func (a *app) demoSite() site {
	return site{
		prefix: "/__demo/", files: examples.Files, folder: demoApp, policy: pagePolicy,
		// The deployment's id keeps a browser's data of a wiped store out of the new one.
		config: fmt.Sprintf("export const server = location.origin + %q;\nexport const database = %q;\nexport const localPrefix = %q;\n",
			a.settings.BasePath, demoDatabase(a.settings.Apps), "checklist-"+a.backend.Registry.UUID()),
	}
}

// demoDatabase is the app that the demo syncs, or "" if there is none.
func demoDatabase(apps []string) string {
	switch {
	case slices.Contains(apps, demoApp) || slices.Contains(apps, "*"):
		return demoApp
	case len(apps) > 0:
		return apps[0]
	}
	return ""
}

// demoRules returns the rules of the demo's own database, which are compiled at their first use.
// Whoever gives --rules gets exactly what is in that folder.
func demoRules(settings config.Serve) map[string]func() (*rules.App, error) {
	if !settings.Dev || settings.Rules != "" {
		return nil
	}
	return map[string]func() (*rules.App, error){demoApp: sync.OnceValues(func() (*rules.App, error) {
		const path = demoApp + "/rules/" + demoApp + ".yaml"
		text, err := examples.Files.ReadFile(path)
		if err != nil {
			return nil, err
		}
		source, err := rulefile.Parse(path, text)
		if err != nil {
			return nil, err
		}
		return rules.Compile(source)
	})}
}
