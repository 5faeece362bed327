package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"couchgate/acl/rules"
	"couchgate/acl/rules/merge"
)

// This file reads the keys of a rules file that are not rules: merge, stamp, history and subsets.

// namedEntries reads a mapping whose keys the user chooses, in the file's order.
func (f *yamlFile) namedEntries(e entry) (entries []entry, err error) {
	if isNull(e.value) {
		return nil, nil
	}
	if e.value.Kind != yaml.MappingNode {
		return nil, f.errorAt(e.value, e.key, errors.New(`expected a "name: value" on each line below it; inside { }, an expression with ? or [ needs quotes`))
	}
	var names []string
	for pair := range slices.Chunk(e.value.Content, 2) {
		names, entries = append(names, pair[0].Value), append(entries, entry{pair[0].Value, pair[0].Line, target(pair[1])})
	}
	_, err = f.mapping(e.value, names) // It finds a name that is repeated.
	return entries, err
}

func (f *yamlFile) readMerge(e entry, source *rules.Source) error {
	entries, err := f.namedEntries(e)
	if err != nil || len(entries) == 0 {
		return err
	}
	source.Merge = merge.Strategies{}
	for _, field := range entries {
		if field.value.Kind != yaml.ScalarNode {
			return f.errorAt(field.value, field.key, errors.New("expected set, text or refuse; a nested field is written claim.owner"))
		}
		source.Merge[field.key] = merge.Strategy(strings.ToLower(strings.TrimSpace(field.value.Value)))
		if err := rules.CheckStrategy(field.key, source.Merge[field.key]); err != nil {
			return f.errorAt(field.value, field.key, err)
		}
	}
	return nil
}

func (f *yamlFile) readStamps(e entry, source *rules.Source) error {
	if isNull(e.value) {
		return nil
	}
	entries, err := f.mapping(e.value, []string{"create", "update"})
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

func (f *yamlFile) readSubsets(e entry, source *rules.Source) (err error) {
	source.Subsets, err = f.namedExpressions(e, rules.CheckSubset)
	return err
}

func (f *yamlFile) namedExpressions(e entry, check func(name, text string) error) (map[string]string, error) {
	entries, err := f.namedEntries(e)
	if err != nil || len(entries) == 0 {
		return nil, err
	}
	texts := map[string]string{}
	for _, named := range entries {
		if texts[named.key], err = f.expression(named.value, "expected an expression"); err == nil {
			err = check(named.key, texts[named.key])
		}
		if err != nil {
			return nil, f.errorAt(named.value, named.key, err)
		}
	}
	return texts, nil
}

func (f *yamlFile) readHistory(e entry, source *rules.Source) error {
	if e.value == nil {
		return nil
	}
	kept, err := parseDuration(strings.TrimSpace(e.value.Value))
	if err != nil || kept < 0 {
		return f.errorAt(e.value, e.key, errors.New("expected a time such as 90d or 12h, or 0 to keep none"))
	}
	source.History = &kept
	return nil
}
