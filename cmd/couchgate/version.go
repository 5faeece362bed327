package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
)

// version is set by the linker in a release.
var version string

type versionCommand struct{}

func (*versionCommand) Run(out terminal) error {
	_, err := fmt.Fprintf(out.stdout, "couchgate %s (%s, %s/%s)\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}

func buildVersion() string {
	if version != "" {
		return version
	}
	info, _ := debug.ReadBuildInfo()
	return versionOf(info)
}

// versionOf returns what Go recorded in the build: a tag or a pseudo-version, else the
// commit. It records neither in go run, or for source that is not a Git checkout.
func versionOf(info *debug.BuildInfo) string {
	const unknown = "unversioned"
	if info == nil {
		return unknown
	}
	if info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	recorded := map[string]string{}
	for _, setting := range info.Settings {
		recorded[setting.Key] = setting.Value
	}
	commit := fmt.Sprintf("%.12s", recorded["vcs.revision"])
	if recorded["vcs.modified"] == "true" {
		commit += "+dirty"
	}
	return cmp.Or(commit, unknown)
}
