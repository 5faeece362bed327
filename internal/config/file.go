package config

import (
	"fmt"
	"slices"

	"github.com/alecthomas/kong"

	"couchgate/internal/config/textfile"
	"couchgate/internal/config/yamlfile"
)

// file is the settings file: a key for each flag, and the lists of issuers and webhooks.
type file struct {
	yamlfile.File
	entries map[string]yamlfile.Entry
}

// readFile accepts the keys of serve, so that all commands can share a file, and those of flags.
func readFile(path string, flags []*kong.Flag) (*file, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the settings file: %w", err)
	}
	parsed, err := yamlfile.Parse(path, text)
	if err != nil {
		return nil, err
	}
	f := &file{File: *parsed}
	known := []string{"issuers", "webhooks", usersAPIKey, "FeatureFlag"}
	for _, flag := range slices.Concat(kong.Must(&Serve{}).Model.Flags, flags) {
		if flag.Name != "help" && flag.Name != "config" {
			known = append(known, flag.Name)
		}
	}
	if f.entries, err = f.Mapping(f.Top, known); err != nil {
		return nil, err
	}
	return f, f.renameFeatureFlag()
}

const usersAPIKey = "FeatureFlag.usersApi"

// renameFeatureFlag files the feature flag, dotted or nested, under users-api.
func (f *file) renameFeatureFlag() error {
	spellings := []yamlfile.Entry{f.entries[usersAPIKey]}
	if group, ok := f.entries["FeatureFlag"]; ok && !yamlfile.IsNull(group.Value) {
		nested, err := f.Mapping(group.Value, []string{"usersApi"})
		if err != nil {
			return err
		}
		spellings = append(spellings, nested["usersApi"])
	}
	for _, e := range spellings {
		if e.Value == nil {
			continue
		}
		if other, ok := f.entries["users-api"]; ok {
			return fmt.Errorf("%s is already set on line %d, as %s", f.Label(e), other.Line, other.Key)
		}
		f.entries["users-api"] = e
	}
	return nil
}
