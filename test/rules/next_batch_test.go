package rules_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

// The batches after a push's first do not wait for the index to catch up.
func TestALongPushSeesWhatChangesBetweenItsBatches(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	m := startTeam(t, mergeRules)
	boss := m.boss.At(m.server.Store.Start(t, flagsFor(t, mergeRules)...))
	batch := func(name string, fields doc, history ...string) (docs []doc) {
		for i := range 10 {
			docs = append(docs, revision(fmt.Sprint(name, i), fields, history...))
		}
		return docs
	}
	// The first edits also make the history's database, and CouchDB hangs up on a large write to one that is missing.
	large := doc{"text": strings.Repeat("many words ", 30_000)}
	m.accepts(t, m.ann, batch("large", large, "1-a")...)
	m.accepts(t, m.ann, batch("large", doc{"status": "short"}, "2-b", "1-a")...)
	assert.Len(t, m.ann.Get(t, m.db+"/_history/large9").Want(200).Items("rows"), 2)

	write := func(fields doc) func(id string) {
		return func(id string) { m.put(t, boss, id, fields) }
	}
	done := doc{"status": "done"}
	for name, c := range map[string]struct {
		meanwhile func(id string)
		refusals  []string
		want      doc
	}{
		"retitled": {write(doc{"title": "Pump"}), nil, doc{"title": "Pump", "status": "done"}},
		"locked":   {write(doc{"locked": true}), []string{isLocked}, doc{"locked": true}},
		"hidden":   {write(doc{"only": "user_bob"}), []string{isHidden}, doc{"only": "user_bob"}},
		"inTheStore": {func(id string) {
			m.root.Put(t, "/__couchdb/"+url.PathEscape(m.sourceName(t))+"/"+id, doc{"_rev": "1-a", "title": "Pump"}).Want(201)
		}, nil, doc{"title": "Pump", "status": "done"}},
	} {
		m.accepts(t, m.ann, batch(name, doc{}, "1-a")...)
		m.accepts(t, m.ann, batch("before-"+name, doc{}, "1-a")...)
		c.meanwhile(name + "0")
		offered := doc{}
		for _, edit := range batch(name, done, "2-b", "1-a") {
			offered[edit["_id"].(string)] = []string{"2-b"}
		}
		assert.Len(t, m.ann.Post(t, m.db+"/_revs_diff", offered).Want(200).Doc(""), 10, name)
		assert.ElementsMatch(t, c.refusals, m.push(t, m.ann, batch(name, done, "2-b", "1-a")...), name)
		m.assertJob(t, boss, name+"0", c.want)
		m.assertJob(t, boss, name+"9", done)
	}

	m.accepts(t, m.ann, batch("again", done, "1-a")...)
	assert.JSONEq(t, "{}", m.ann.Post(t, m.db+"/_revs_diff", doc{"again0": []string{"1-a"}}).Want(200).Text())
}
