package rules_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

const (
	isTaken    = "a document with this id exists already"
	wasDeleted = "this document has been deleted since you last had it"
	hasChanged = "this document has changed since you last had it, so it was not deleted"
	isHidden   = "you may not read this document, and so may not change it"
	isLocked   = "the job is locked"
	mergeRules = `
read: "!has(doc.only) || doc.only == user.id || user.role == 'owner'"
update:
  - require: user.role == 'owner' || !('title' in changed)
    message: only the office sets the title
  - require: user.role == 'owner' || !has(old.locked)
    message: ` + isLocked + `
merge:
  tags: set
  notes: text
  claim.owner: refuse
`
)

var deletion = doc{"_deleted": true}

func files(nameAndContent ...string) doc {
	all := doc{}
	for file := range slices.Chunk(nameAndContent, 2) {
		all[file[0]] = inline("text/plain", file[1])
	}
	return all
}

// accepts pushes revisions, none of which may be refused.
func (m team) accepts(t *testing.T, user *harness.Client, docs ...doc) {
	t.Helper()
	require.Empty(t, m.push(t, user, docs...))
}

// assertJob checks that a user is shown one live version, with this content. A file is given as its text.
func (m team) assertJob(t *testing.T, user *harness.Client, id string, want doc) {
	t.Helper()
	got := user.Get(t, m.db+"/"+id+"?conflicts=true").Want(200).Doc("")
	delete(got, "_id")
	delete(got, "_rev")
	attachments, _ := got["_attachments"].(doc)
	for name := range attachments {
		attachments[name] = user.Get(t, m.db+"/"+id+"/"+name).Want(200).Text()
	}
	wantText, _ := json.Marshal(want)
	gotText, _ := json.Marshal(got)
	assert.JSONEq(t, string(wantText), string(gotText), id)
}

func (m team) revOf(t *testing.T, user *harness.Client, id string) string {
	t.Helper()
	return user.Get(t, m.db+"/"+id).Want(200).String("_rev")
}

// ancestry is the history of the revision that a user is shown.
func (m team) ancestry(t *testing.T, user *harness.Client, id string) (revs []string) {
	t.Helper()
	shown := user.Get(t, m.db+"/"+id+"?revs=true").Want(200)
	for i, hash := range shown.Strings("_revisions.ids") {
		revs = append(revs, fmt.Sprintf("%d-%s", shown.Int("_revisions.start")-i, hash))
	}
	return revs
}

func childOf(id string, fields doc, ancestry []string) doc {
	return revision(id, fields, append([]string{fmt.Sprintf("%d-child", len(ancestry)+1)}, ancestry...)...)
}

// refusedRevs lists the revisions of a document that are kept for a user.
func (m team) refusedRevs(t *testing.T, user *harness.Client, id string) (revs []string) {
	t.Helper()
	for _, row := range user.Get(t, m.db+"/_refused").Want(200).Items("rows") {
		if row.String("id") == id {
			revs = append(revs, row.String("rev"))
		}
	}
	return revs
}

// compactAway compacts the source, past couchgate, until a replaced revision is gone from it.
func (m team) compactAway(t *testing.T, id, rev string) {
	t.Helper()
	source := "/__couchdb/" + url.PathEscape(m.sourceName(t))
	harness.Until(t, "the revision is compacted", func() bool {
		m.root.Post(t, source+"/_compact", doc{}).Want(202)
		return m.root.Get(t, source+"/"+id+"?rev="+rev).Status == 404
	})
}

func TestAnOfflineEditMergesWithWhatChangedMeanwhile(t *testing.T) {
	t.Parallel()
	m := startTeam(t, mergeRules)
	const attached = "_attachments"
	long := strings.Repeat("CouchDB compresses this. ", 40)
	for id, c := range map[string]struct {
		base, office, device, want doc
		reason                     string
	}{
		"fields": {
			base: doc{"title": "A", "status": "open", "gone": 1}, office: doc{"title": "B", "status": "cancelled", "gone": 1},
			device: doc{"title": "A", "status": "open", "notes": "n", attached: files("photo", "p")},
			want:   doc{"title": "B", "status": "cancelled", "notes": "n", attached: doc{"photo": "p"}},
		},
		"keys": {
			base: doc{"at": doc{"x": 1, "y": 1}}, office: doc{"at": doc{"x": 2, "y": 1}}, device: doc{"at": doc{"x": 1, "y": 2}}, want: doc{"at": doc{"x": 2, "y": 2}},
		},
		"same-field": {
			base: doc{"n": 1, "list": []int{1}}, office: doc{"n": 2, "list": []int{1, 2}}, device: doc{"n": 3, "list": []int{1, 3}}, want: doc{"n": 3, "list": []int{1, 3}},
		},
		"set": {
			base: doc{"tags": []int{1, 2}}, office: doc{"tags": []int{2, 3}}, device: doc{"tags": []int{1, 4}}, want: doc{"tags": []int{3, 4}},
		},
		"text": {
			base: doc{"notes": "a\nb\nc\n"}, office: doc{"notes": "A\nb\nc\n"}, device: doc{"notes": "a\nb\nC\n"}, want: doc{"notes": "A\nb\nC\n"},
		},
		"one-line": {
			base: doc{"notes": "a\n"}, office: doc{"notes": "office\n"}, device: doc{"notes": "device\n"}, want: doc{"notes": "office\ndevice\n"},
		},
		"refuse": {
			base: doc{}, office: doc{"claim": doc{"owner": "bob"}}, device: doc{"claim": doc{"owner": "ann"}, "n": 1},
			want: doc{"claim": doc{"owner": "bob"}}, reason: `someone else has changed "claim.owner" meanwhile`,
		},
		"judged-as-merged": {
			base: doc{}, office: doc{"locked": true}, device: doc{"n": 1}, want: doc{"locked": true}, reason: isLocked,
		},
		"file-sent-again": {
			base: doc{attached: files("f", long, "g", long+"g")}, office: doc{attached: files("f", long+"new")},
			device: doc{attached: files("f", long, "g", long+"g", "h", "h")}, want: doc{attached: doc{"f": long + "new", "h": "h"}},
		},
		"only-file-removed": {
			base: doc{attached: files("f", long)}, office: doc{attached: files("f", long, "g", "g")}, device: doc{}, want: doc{attached: doc{"g": "g"}},
		},
		"same-file": {
			base: doc{attached: files("f", "one")}, office: doc{attached: files("f", "longer")}, device: doc{attached: files("f", "two")}, want: doc{attached: doc{"f": "two"}},
		},
		"file-removed-and-changed": {
			base: doc{attached: files("f", "one")}, office: doc{}, device: doc{attached: files("f", "two")}, want: doc{attached: doc{"f": "two"}},
		},
		"deletion-of-changed":   {base: doc{"n": 1}, office: doc{"n": 2}, device: deletion, want: doc{"n": 2}, reason: hasChanged},
		"deletion-of-unchanged": {base: doc{attached: files("f", long)}, office: doc{attached: files("f", long)}, device: deletion},
		"both-delete":           {base: doc{"n": 1}, office: deletion, device: deletion},
		"edit-of-deleted":       {base: doc{"n": 1}, office: deletion, device: doc{"n": 2}, reason: wasDeleted},
	} {
		t.Run(id, func(t *testing.T) {
			m.accepts(t, m.boss, revision(id, c.base, "1-a"))
			m.accepts(t, m.boss, revision(id, c.office, "3-c", "2-b", "1-a"))
			var seen []string
			for range 2 {
				reasons := m.push(t, m.ann, revision(id, c.device, "2-x", "1-a"))
				require.Equal(t, c.reason, strings.Join(reasons, ""))
				seen = append(seen, m.boss.Get(t, m.db+"/_changes?style=all_docs").Want(200).At("results").Text())
			}
			assert.Equal(t, seen[0], seen[1], "the same push again does nothing")
			assert.Equal(t, c.reason != "", slices.Equal(m.refusedRevs(t, m.ann, id), []string{"2-x"}))
			for _, user := range []*harness.Client{m.ann, m.bob} {
				if c.want == nil {
					user.Get(t, m.db+"/"+id).Want(404)
				} else {
					m.assertJob(t, user, id, c.want)
				}
			}
		})
	}
}

func TestADocumentHasOneLineOfHistory(t *testing.T) {
	t.Parallel()
	m := startTeam(t, mergeRules)
	// Each case begins with a job that Ann last saw at 1-a, and that the office has retitled since.
	run := func(id string, test func(t *testing.T, id string)) {
		t.Run(id, func(t *testing.T) {
			m.accepts(t, m.boss, revision(id, doc{"title": "A"}, "1-a"), revision(id, doc{"title": "B"}, "2-b", "1-a"))
			test(t, id)
		})
	}
	run("an-edit-of-the-current-revision-keeps-its-rev", func(t *testing.T, id string) {
		m.accepts(t, m.ann, revision(id, doc{"title": "B", "n": 1}, "4-y", "3-x", "2-b", "1-a"))
		assert.Equal(t, "4-y", m.revOf(t, m.bob, id))
		// Two PouchDBs that make the same edit make the same revision.
		m.accepts(t, m.bob, revision(id, doc{"title": "B", "other": 1}, "4-z", "3-x", "2-b", "1-a"))
		m.assertJob(t, m.bob, id, doc{"title": "B", "n": 1, "other": 1})
	})
	run("a-merged-edit-is-the-base-of-the-next", func(t *testing.T, id string) {
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 1}, "2-x", "1-a"))
		m.put(t, m.boss, id, doc{"title": "C", "n": 2})
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 1, "done": true}, "3-y", "2-x", "1-a"))
		m.assertJob(t, m.ann, id, doc{"title": "C", "n": 2, "done": true})
	})
	run("a-push-that-its-child-overtook-does-nothing", func(t *testing.T, id string) {
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 2}, "3-y", "2-x", "1-a"))
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 1}, "2-x", "1-a"))
		m.assertJob(t, m.ann, id, doc{"title": "B", "n": 2})
	})
	run("a-deletion-beside-a-live-leaf-closes-its-branch", func(t *testing.T, id string) {
		offered := m.ann.Post(t, m.db+"/_revs_diff", doc{id: []string{"2-b", "3-y"}}).Want(200)
		assert.Equal(t, []string{"2-b", "3-y"}, offered.Strings(id+".missing"))
		m.accepts(t, m.ann, revision(id, deletion, "3-y", "2-x", "1-a"), revision(id, doc{"title": "B"}, "2-b", "1-a"))
		m.accepts(t, m.bob, revision(id, deletion, "3-z", "2-b", "1-a"), revision(id, doc{"title": "A", "n": 1}, "2-w", "1-a"))
		m.assertJob(t, m.ann, id, doc{"title": "B", "n": 1})
		m.assertJob(t, m.bob, id, doc{"title": "B", "n": 1})
	})
	run("a-second-creation-is-refused", func(t *testing.T, id string) {
		for _, rev := range []string{"1-x", "999999999999999-aa"} {
			assert.Equal(t, []string{isTaken}, m.push(t, m.ann, revision(id, doc{"title": "B", "n": 1}, rev)))
		}
		assert.Len(t, m.refusedRevs(t, m.ann, id), 2)
		m.assertJob(t, m.ann, id, doc{"title": "B"})
	})
	run("an-edit-of-a-tombstone-is-a-creation", func(t *testing.T, id string) {
		m.accepts(t, m.boss, revision(id, deletion, "3-c", "2-b", "1-a"))
		m.accepts(t, m.ann, revision(id, doc{"title": "Mine"}, "4-x", "3-c", "2-b", "1-a"))
		assert.Equal(t, []string{isTaken}, m.push(t, m.bob, revision(id, doc{"title": "Mine", "n": 1}, "4-y", "3-c", "2-b", "1-a")))
		m.assertJob(t, m.bob, id, doc{"title": "Mine"})
	})
	run("a-child-replaces-a-refused-push", func(t *testing.T, id string) {
		assert.Len(t, m.push(t, m.ann, revision(id, doc{"title": "Mine", "n": 1}, "2-x", "1-a")), 1)
		assert.Len(t, m.push(t, m.ann, revision(id, doc{"title": "Still", "n": 1}, "3-y", "2-x", "1-a")), 1)
		assert.Equal(t, []string{"3-y"}, m.refusedRevs(t, m.ann, id))
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 1}, "4-z", "3-y", "2-x", "1-a"))
		assert.Empty(t, m.refusedRevs(t, m.ann, id))
		m.assertJob(t, m.ann, id, doc{"title": "B", "n": 1})
	})
	run("a-refusal-outlasts-the-closing-of-its-branch", func(t *testing.T, id string) {
		assert.Len(t, m.push(t, m.ann, revision(id, doc{"title": "Mine"}, "2-x", "1-a")), 1)
		m.accepts(t, m.ann, revision(id, deletion, "3-y", "2-x", "1-a"), revision(id, doc{"title": "B"}, "2-b", "1-a"))
		assert.Equal(t, []string{"2-x"}, m.refusedRevs(t, m.ann, id))
	})
	run("a-stale-plain-write-conflicts", func(t *testing.T, id string) {
		m.ann.Put(t, m.db+"/"+id, doc{"_rev": "1-a", "title": "A", "n": 1}).Want(409)
		assert.Equal(t, "conflict", m.ann.Post(t, m.db+"/_bulk_docs", doc{"docs": []doc{{"_id": id, "_rev": "1-a"}}}).Want(201).String("0.error"))
		assert.Empty(t, m.refusedRevs(t, m.ann, id))
	})
	run("a-stale-edit-after-regained-access-merges", func(t *testing.T, id string) {
		m.put(t, m.ann, id, doc{"title": "B", "status": "open"})
		m.put(t, m.boss, id, doc{"title": "B", "status": "open", "only": "user_bob"})
		m.ann.Get(t, m.db+"/"+id).Want(404)
		m.put(t, m.boss, id, doc{"title": "B", "status": "open"})
		// A refusal gives her a made-up revision too.
		assert.Len(t, m.push(t, m.ann, childOf(id, doc{"title": "Mine"}, m.ancestry(t, m.ann, id))), 1)
		hers := m.ancestry(t, m.ann, id)
		m.put(t, m.boss, id, doc{"title": "C", "status": "open"})
		m.put(t, m.boss, id, doc{"title": "C", "status": "cancelled"})
		m.accepts(t, m.ann, childOf(id, doc{"title": "B", "status": "open", "n": 1}, hers))
		m.assertJob(t, m.ann, id, doc{"title": "C", "status": "cancelled", "n": 1})
	})
	run("an-offline-reassignment-outlasts-two-edits", func(t *testing.T, id string) {
		m.accepts(t, m.ann, revision(id, doc{"title": "B", "n": 2}, "4-y", "3-x", "2-b", "1-a"))
		m.accepts(t, m.boss, revision(id, doc{"title": "B", "only": "user_bob"}, "3-c", "2-b", "1-a"))
		m.assertJob(t, m.bob, id, doc{"title": "B", "n": 2, "only": "user_bob"})
		m.ann.Get(t, m.db+"/"+id).Want(404)
	})
	run("a-refused-edit-is-tried-again-or-dismissed", func(t *testing.T, id string) {
		kept := m.db + "/_refused/" + id + "?rev="
		m.accepts(t, m.boss, revision(id, doc{"title": "B", "locked": true}, "3-c", "2-b", "1-a"))
		edit := revision(id, doc{"title": "A", "_attachments": files("photo", "p")}, "2-x", "1-a")
		assert.Equal(t, []string{isLocked, isLocked}, m.push(t, m.ann, edit, revision(id, doc{"title": "A", "n": 1}, "2-y", "1-a")))
		assert.Equal(t, isLocked, m.ann.Post(t, kept+"2-x", nil).Want(403).String("reason"))
		assert.ElementsMatch(t, []string{"2-x", "2-y"}, m.refusedRevs(t, m.ann, id))
		m.put(t, m.boss, id, doc{"title": "C"})
		m.bob.Post(t, kept+"2-x", nil).Want(404)
		m.ann.Post(t, kept+"2-x", nil).Want(201)
		m.ann.Post(t, kept+"2-x", nil).Want(404)
		m.ann.Delete(t, kept+"2-y").Want(200)
		assert.Empty(t, m.refusedRevs(t, m.ann, id))
		m.assertJob(t, m.ann, id, doc{"title": "C", "_attachments": doc{"photo": "p"}})
	})
	t.Run("the-highest-generation-locks-nobody-out", func(t *testing.T) {
		m.accepts(t, m.ann, revision("high", doc{"n": 1}, "999999999999999-aa"))
		m.push(t, m.ann, revision("high", doc{"n": 2}, "1000000000000000-bb", "999999999999999-aa"))
		m.bob.Delete(t, m.db+"/high?rev="+m.put(t, m.bob, "high", doc{"n": 3})).Want(200)
	})
	run("the-history-has-a-compacted-base", func(t *testing.T, id string) {
		m.compactAway(t, id, "1-a")
		m.accepts(t, m.ann, revision(id, doc{"title": "A", "n": 1}, "2-x", "1-a"))
		m.assertJob(t, m.ann, id, doc{"title": "B", "n": 1})
	})
	t.Run("an-edit-of-a-revision-that-nothing-has-kept-is-not-lost", func(t *testing.T) {
		// Writes that go past the rules leave no history, like those of a release that had none.
		m.store(t, revision("old", doc{"title": "A"}, "1-a"), revision("old", doc{"title": "A", "status": "done"}, "3-c", "2-b", "1-a"))
		m.compactAway(t, "old", "1-a")
		m.accepts(t, m.ann, revision("old", doc{"title": "A", "_attachments": files("photo", "p")}, "2-x", "1-a"))
		job := m.bob.Get(t, m.db+"/old?conflicts=true").Want(200)
		assert.Equal(t, []string{"done", "2-x"}, append([]string{job.String("status")}, job.Strings("_conflicts")...))
		assert.Equal(t, "p", m.bob.Get(t, m.db+"/old/photo?rev=2-x").Want(200).Text())

		assert.Len(t, m.push(t, m.bob, revision("old", doc{"title": "Mine"}, "2-y", "1-a")), 1)
		assert.Equal(t, []string{"2-y"}, m.refusedRevs(t, m.bob, "old"))
		m.accepts(t, m.ann, revision("old", deletion, "3-z", "2-x", "1-a"))
		m.assertJob(t, m.bob, "old", doc{"title": "A", "status": "done"})
	})
}

func TestResolvingAConflictWithARefusedEditDeletesNoDocument(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, mergeRules)
	stored := m.put(t, m.boss, "a", doc{"title": "Pump"})
	// Ann's own document with that id wins on her device, so her app deletes the other, in a push of its own.
	assert.Equal(t, []string{isTaken}, m.push(t, m.ann, revision("a", doc{"status": "mine"}, "2-b", "1-a")))
	reasons := m.push(t, m.ann, revision("a", deletion, "2-d", stored))
	require.Len(t, reasons, 1)
	assert.Contains(t, reasons[0], "delete it again")
	m.assertJob(t, m.ann, "a", doc{"title": "Pump"})

	m.accepts(t, m.ann, childOf("a", deletion, m.ancestry(t, m.ann, "a")))
	m.boss.Get(t, m.db+"/a").Want(404)

	// A refused deletion was never the winner, so deleting again is meant.
	first := m.put(t, m.boss, "b", doc{})
	second := m.put(t, m.boss, "b", doc{"title": "Pump"})
	assert.Equal(t, []string{hasChanged}, m.push(t, m.ann, revision("b", deletion, "2-z", first)))
	m.accepts(t, m.ann, revision("b", deletion, "3-d", second))
	m.boss.Get(t, m.db+"/b").Want(404)
}

func TestTheHistoryMarksAFieldThatWasChangedBackAsOverwritten(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, mergeRules)
	base := m.put(t, m.boss, "a", doc{"done": true, "n": 1, "at": doc{"x": 1}})
	m.put(t, m.boss, "a", doc{"done": false, "n": 1, "at": doc{"x": 2}})
	m.put(t, m.boss, "a", doc{"done": true, "n": 1, "at": doc{"x": 1}})
	m.accepts(t, m.ann, revision("a", doc{"done": false, "n": 2, "at": doc{"x": 1, "y": 1}}, "2-a", base))
	assert.Equal(t, "user_ann [at done n] over [done]", story(m.boss.Get(t, m.db+"/_history/a"))[0])
}

func TestAnEditMergesAfterMissingManyLargeVersions(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, mergeRules)
	base := m.put(t, m.boss, "a", doc{})
	for n := range 4 {
		m.put(t, m.boss, "a", doc{"n": n, "text": strings.Repeat("x", 5<<20)})
	}
	m.put(t, m.boss, "a", doc{"n": 4})
	m.accepts(t, m.ann, revision("a", doc{"status": "done"}, "2-a", base))
	m.assertJob(t, m.ann, "a", doc{"n": 4, "status": "done"})
}

func TestAnEditMergesByDigestsWhenNoHistoryIsKept(t *testing.T) {
	t.Parallel()
	m := startTeam(t, mergeRules+"history: 0d\n")
	m.accepts(t, m.boss, revision("a", doc{"title": "A", "tags": []int{1}}, "1-a"), revision("a", doc{"title": "B", "tags": []int{1, 2}}, "2-b", "1-a"))
	m.compactAway(t, "a", "1-a")
	m.accepts(t, m.ann, revision("a", doc{"title": "A", "tags": []int{1}, "n": 1}, "2-x", "1-a"))
	assert.Equal(t, []string{`someone else has changed "tags" meanwhile`}, m.push(t, m.bob, revision("a", doc{"title": "A", "tags": []int{1, 3}}, "2-y", "1-a")))
	m.assertJob(t, m.bob, "a", doc{"title": "B", "tags": []int{1, 2}, "n": 1})
}

func TestMakingADeletedIDAgainNeedsItsLastLiveVersionUnderTodaysRule(t *testing.T) {
	t.Parallel()
	m := startTeam(t, "read: true\n")
	for id, fields := range map[string]doc{"hers": {"owner": "user_ann"}, "his": {"owner": "user_bob"}} {
		m.accepts(t, m.boss, revision(id, fields, "1-a"))
		m.accepts(t, m.boss, revision(id, deletion, "3-c", "2-b", "1-a"))
	}
	// The fields that the index has of a deleted document would let nobody pass the first rule, and everybody the second.
	for _, c := range []struct{ rule, id, owner, other string }{
		{`doc.owner == user.id`, "hers", "ann", "bob"},
		{`"!has(doc.owner) || doc.owner == user.id"`, "his", "bob", "ann"},
	} {
		m.server.Restart(flagsFor(t, "read: "+c.rule)...)
		m.server.User(t, c.other).Get(t, m.db+"/_history/"+c.id).Want(404)
		m.server.User(t, c.owner).Get(t, m.db+"/_history/"+c.id).Want(200)
		assert.Equal(t, isHidden, m.server.User(t, c.other).Put(t, m.db+"/"+c.id, doc{"owner": "user_" + c.other}).Want(403).String("reason"))
		m.server.User(t, c.owner).Put(t, m.db+"/"+c.id, doc{"owner": "user_" + c.owner}).Want(201)
	}
}

func TestRefusedPushesTakeBoundedRoomAndDismissingFreesIt(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, "read: true\n")
	viewer := m.join(t, "vi", "viewer")
	photo := doc{"_attachments": doc{"f": inline("image/jpeg", strings.Repeat("x", 5<<20))}}
	var reasons []string
	for i := range 6 {
		reasons = append(reasons, m.push(t, viewer, revision(fmt.Sprint("photo", i), photo, "1-a"))...)
	}
	require.Len(t, reasons, 6)
	assert.NotContains(t, reasons[3], "no room")
	assert.Contains(t, reasons[4], "stays on the device")
	notice := viewer.Get(t, m.db+"/_refused").Want(200).At("rows.4")
	assert.Equal(t, []string{"photo4", "null", reasons[4]}, []string{notice.String("id"), notice.At("doc").Text(), notice.String("reason")})
	assert.Equal(t, []string{"photo0", "photo1", "photo2", "photo3"}, viewer.Get(t, m.db+"/_changes").Pluck("results", "id"), "only what is kept is undone")
	storedBytes := 0
	for _, name := range m.root.Get(t, "/__couchdb/_all_dbs").Want(200).Strings("") {
		if strings.HasPrefix(name, m.server.Store.Prefix+"$") {
			storedBytes += m.root.Get(t, "/__couchdb/"+url.PathEscape(name)).Want(200).Int("sizes.active")
		}
	}
	assert.InDelta(t, 28<<20, storedBytes, 4<<20)

	viewer.Post(t, m.db+"/_refused/photo5?rev=1-a", nil).Want(409)
	viewer.Delete(t, m.db+"/_refused/photo0?rev=1-a").Want(200)
	assert.Equal(t, reasons[:1], m.push(t, viewer, revision("photo6", photo, "1-a")))
}

const projectRules = `
read: "doc.type == 'project' ? user.id in doc.members : readable(doc.parent)"
create: "doc.type == 'project' ? user.id in doc.members : readable(doc.parent)"
`

func TestAPushWaitsForItsParent(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	m := startTeam(t, projectRules)
	project := doc{"type": "project", "members": []string{"user_ann", "user_bob"}}
	under := func(parent string) doc { return doc{"type": "item", "parent": parent} }
	for _, order := range []string{"picjd", "dcjip", "cpdij", "ijcdp", "cdpji", "jdcpi"} {
		for _, size := range []int{1, 2, 5} {
			id := func(letter rune) string { return fmt.Sprintf("%s%d%c", order, size, letter) }
			tree := map[rune]doc{'p': project, 'i': under(id('p')), 'j': under(id('p')), 'c': under(id('i')), 'd': under(id('j'))}
			var docs []doc
			for _, letter := range order {
				docs = append(docs, revision(id(letter), tree[letter], "1-a"))
			}
			for batch := range slices.Chunk(docs, size) {
				m.accepts(t, m.ann, batch...)
			}
			assert.Subset(t, m.ids(t, m.bob), []string{id('p'), id('i'), id('j'), id('c'), id('d')})
		}
	}
	assert.Empty(t, m.ann.Get(t, m.db+"/_refused").Want(200).Items("rows"))

	edited := under("late")
	edited["_attachments"] = files("photo", "p")
	m.accepts(t, m.ann, revision("edited", under("late"), "1-a"), revision("deleted", under("late"), "1-a"), revision("excluded", under("private"), "1-a"))
	m.accepts(t, m.ann, revision("edited", edited, "2-b", "1-a"), revision("deleted", deletion, "2-b", "1-a"))
	m.accepts(t, m.bob, revision("demoted", under("late"), "1-a"))
	assert.NotContains(t, m.ann.Get(t, m.db+"/_changes").Want(200).Pluck("results", "id"), "edited", "it is not undone while it waits")
	assert.Empty(t, m.ann.Get(t, m.db+"/_refused").Want(200).Items("rows"))

	m.setMember(t, "bob", doc{"role": "viewer"})
	m.put(t, m.ann, "late", project)
	m.put(t, m.boss, "private", doc{"type": "project", "members": []string{"user_boss"}})
	m.assertJob(t, m.bob, "edited", doc{"type": "item", "parent": "late", "_attachments": doc{"photo": "p"}})
	for _, id := range []string{"deleted", "demoted", "excluded"} {
		m.ann.Get(t, m.db+"/"+id).Want(404)
		m.boss.Get(t, m.db+"/"+id).Want(404)
	}
	assert.Equal(t, []string{"excluded"}, m.ann.Get(t, m.db+"/_refused").Want(200).Pluck("rows", "id"))
	assert.Equal(t, []string{"demoted"}, m.bob.Get(t, m.db+"/_refused").Want(200).Pluck("rows", "id"))
}

func TestAWaitingPushThatIsTooLargeHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	harness.SkipOnCouchDB(t)
	m := startTeam(t, projectRules)
	m.accepts(t, m.ann,
		revision("large", doc{"type": "item", "parent": "p", "text": strings.Repeat("x", 8_100_000)}, "1-a"), revision("small", doc{"type": "item", "parent": "p"}, "1-a"))
	m.put(t, m.ann, "p", doc{"type": "project", "members": []string{"user_ann"}})
	assert.Equal(t, []string{"p", "small"}, m.ids(t, m.ann))
	assert.Contains(t, m.ann.Get(t, m.db+"/_refused").Want(200).String("rows.0.reason"), "document_too_large")
}

func TestRacesThroughTwoInstancesLoseNothingAndLeaveNoConflict(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	flags := flagsFor(t, "stamp:\n  create: {number: next('job')}\n")
	race := func(t *testing.T, first, second *harness.Store) {
		m := newTeam(t, first.Start(t, flags...))
		users, names := []*harness.Client{m.ann, m.bob.At(second.Start(t, flags...))}, []string{"ann", "bob"}
		both := func(edit func(name string) doc) (reasons [2]string) {
			var running sync.WaitGroup
			var replies [2]*harness.Reply
			var errs [2]error
			for i, user := range users {
				running.Go(func() {
					replies[i], errs[i] = user.Try(t, "POST", m.db+"/_bulk_docs", doc{"docs": []doc{edit(names[i])}, "new_edits": false})
				})
			}
			running.Wait()
			require.Equal(t, [2]error{}, errs)
			for i, reply := range replies {
				reasons[i] = strings.Join(reply.Want(201).Pluck("", "reason"), "")
			}
			return reasons
		}
		rounds, numbers := 8, map[int]bool{}
		if harness.Soak() {
			rounds = 200
		}
		for round := range rounds {
			id := fmt.Sprint("job", round)
			reasons := both(func(name string) doc { return revision(id, doc{"by": name}, "1-"+name) })
			require.ElementsMatch(t, []string{"", isTaken}, reasons[:])
			winner := slices.Index(reasons[:], "")
			require.Equal(t, []string{"1-" + names[1-winner]}, m.refusedRevs(t, users[1-winner], id))

			created := m.ancestry(t, users[winner], id)
			require.Equal(t, [2]string{}, both(func(name string) doc {
				return revision(id, doc{"by": names[winner], name: true}, "2-"+name, created[0])
			}))
			number := m.boss.Get(t, m.db+"/"+id).Want(200).Int("number")
			numbers[number] = true
			for _, user := range append(users, m.boss) {
				m.assertJob(t, user, id, doc{"by": names[winner], "ann": true, "bob": true, "number": number})
			}
		}
		assert.Len(t, numbers, rounds)
	}
	t.Run("one store", func(t *testing.T) {
		store := harness.NewStore(t)
		race(t, store, store)
	})
	t.Run("three nodes", func(t *testing.T) {
		stores := harness.StartCluster(t, 3).Stores(t)
		race(t, stores[0], stores[1])
	})
}
