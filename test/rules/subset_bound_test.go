package rules_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestAUsersFiftyFirstSubsetEndsTheOneUnusedForLongest(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, assignedWork+"subsets:\n  open: doc.status == 'open'\n")
	rev := m.put(t, m.boss, "a", doc{"assignee": "user_ann", "status": "closed"})
	subset := func(n int) string { return m.db + "/_subset/s" + strconv.Itoa(n) }
	choice := doc{"open": doc{}}
	m.bob.Put(t, subset(1)+"/_select", choice).Want(201)
	for n := range 50 {
		m.ann.Put(t, subset(n)+"/_select", choice).Want(201)
	}
	for n := range 50 {
		if n != 1 {
			m.ann.Get(t, subset(n)).Want(200)
		}
	}
	m.ann.Put(t, subset(50)+"/_select", choice).Want(201)

	assert.Equal(t, "subset_ended", m.ann.Get(t, subset(1)+"/_changes").Want(410).String("error"))
	m.ann.Put(t, subset(1)+"/b", doc{"assignee": "user_ann"}).Want(410)
	m.ann.Get(t, subset(0)).Want(200)
	m.ann.Get(t, subset(2)).Want(200)
	m.bob.Get(t, subset(1)).Want(200)

	// Its device comes back with a document that has left the subset meanwhile.
	m.ann.Put(t, subset(1)+"/_select", choice).Want(201)
	assert.Empty(t, m.ann.Post(t, subset(1)+"/_bulk_docs", doc{"new_edits": false, "docs": []doc{revision("a", nil, rev)}}).Want(201).Items(""))
	assert.True(t, m.ann.Get(t, subset(1)+"/_changes").Want(200).Bool("results.0.deleted"))
	assert.Equal(t, rev, m.boss.Get(t, m.db+"/a").Want(200).String("_rev"))
}
