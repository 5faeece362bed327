package rulefile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/config"
	"couchgate/internal/config/yamlfile"
)

// This file reads the keys of a rules file that are not rules: merge, stamp, history and subsets.

// namedEntries reads a mapping whose keys the user chooses, in the file's order.
func (f *yamlFile) namedEntries(e yamlfile.Entry) (entries []yamlfile.Entry, err error) {
	if yamlfile.IsNull(e.Value) {
		return nil, nil
	}
	if e.Value.Kind != yaml.MappingNode {
		return nil, f.errorAt(e.Value, e.Key, errors.New(`expected a "name: value" on each line below it; inside { }, an expression with ? or [ needs quotes`))
	}
	var names []string
	for pair := range slices.Chunk(e.Value.Content, 2) {
		names, entries = append(names, pair[0].Value), append(entries, yamlfile.Entry{Key: pair[0].Value, Line: pair[0].Line, Value: yamlfile.Target(pair[1])})
	}
	_, err = f.Mapping(e.Value, names) // It finds a name that is repeated.
	return entries, err
}

func (f *yamlFile) readMerge(e yamlfile.Entry, source *rules.Source) error {
	entries, err := f.namedEntries(e)
	if err != nil || len(entries) == 0 {
		return err
	}
	source.Merge = merge.Strategies{}
	for _, field := range entries {
		if field.Value.Kind != yaml.ScalarNode {
			return f.errorAt(field.Value, field.Key, errors.New("expected set, text or refuse; a nested field is written claim.owner"))
		}
		source.Merge[field.Key] = merge.Strategy(strings.ToLower(strings.TrimSpace(field.Value.Value)))
		if err := rules.CheckStrategy(field.Key, source.Merge[field.Key]); err != nil {
			return f.errorAt(field.Value, field.Key, err)
		}
	}
	return nil
}

func (f *yamlFile) readStamps(e yamlfile.Entry, source *rules.Source) error {
	if yamlfile.IsNull(e.Value) {
		return nil
	}
	entries, err := f.Mapping(e.Value, []string{"create", "update"})
	if err != nil {
		return fmt.Errorf("%w; stamp has the keys create and update", err)
	}
	read := func(op rules.Operation) (map[string]string, error) {
		return f.namedExpressions(entries[string(op)], func(field, text string) error { return rules.CheckStamp(op, field, text) })
	}
	if source.Stamp.Create, err = read(rules.Create); err == nil {
		source.Stamp.Update, err = read(rules.Update)
	}
	return err
}

func (f *yamlFile) readSubsets(e yamlfile.Entry, source *rules.Source) (err error) {
	source.Subsets, err = f.namedExpressions(e, rules.CheckSubset)
	return err
}

func (f *yamlFile) namedExpressions(e yamlfile.Entry, check func(name, text string) error) (map[string]string, error) {
	entries, err := f.namedEntries(e)
	if err != nil || len(entries) == 0 {
		return nil, err
	}
	texts := map[string]string{}
	for _, named := range entries {
		if texts[named.Key], err = f.expression(named.Value, "expected an expression"); err == nil {
			err = check(named.Key, texts[named.Key])
		}
		if err != nil {
			return nil, f.errorAt(named.Value, named.Key, err)
		}
	}
	return texts, nil
}

func (f *yamlFile) readHistory(e yamlfile.Entry, source *rules.Source) error {
	if e.Value == nil {
		return nil
	}
	kept, err := config.ParseDuration(strings.TrimSpace(e.Value.Value))
	if err != nil || kept < 0 {
		return f.errorAt(e.Value, e.Key, errors.New("expected a time such as 90d or 12h, or 0 to keep none"))
	}
	source.History = &kept
	return nil
}
