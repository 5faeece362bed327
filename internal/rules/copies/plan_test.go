package copies

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"couchgate/internal/store/leaves"
)

var testSigner = leaves.NewSigner([]byte("secret"))

// store adds a revision as a database does with new_edits=false.
func store(tree []leaves.Leaf, leaf leaves.Leaf) []leaves.Leaf {
	if leaves.Contains(tree, leaf.Rev()) {
		return tree
	}
	return leaves.Add(tree, leaf)
}

func apply(tree []leaves.Leaf, writes []write) []leaves.Leaf {
	for _, w := range writes {
		leaf := leaves.Leaf{History: w.History, Deleted: w.deleted}
		if w.content != nil {
			leaf.Doc = w.content.Doc
		}
		tree = store(tree, leaf)
	}
	return tree
}

func liveContents(tree []leaves.Leaf) (contents []string) {
	for _, leaf := range tree {
		if !leaf.Deleted {
			contents = append(contents, leaf.Doc)
		}
	}
	slices.Sort(contents)
	return contents
}

// The steps include plans that are stored late or in part, as when instances race or crash.
func TestAPlanMakesTheCopyAndItsDeviceShowTheSourceOrNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var source, held, device []leaves.Leaf
		var late []write
		readable, edits := true, 0
		edit := func(on []leaves.Leaf) leaves.Leaf {
			edits++
			var parent leaves.History
			if len(on) > 0 && rapid.IntRange(0, 9).Draw(t, "related") > 0 {
				parent = rapid.SampledFrom(on).Draw(t, "leaf").History
				parent = parent[rapid.IntRange(0, min(1, len(parent)-1)).Draw(t, "back"):]
			}
			hash := fmt.Sprintf("%016x%016x", rapid.Uint64().Draw(t, "hash"), edits)
			deleted := rapid.IntRange(0, 3).Draw(t, "deleted") == 0
			return leaves.Leaf{History: parent.Child(leaves.Join(int64(len(parent))+1, hash)), Deleted: deleted, Doc: fmt.Sprint(edits)}
		}
		now := func() document { return document{id: "d", source: source, held: held, readable: readable} }
		t.Repeat(map[string]func(*rapid.T){
			"edit elsewhere": func(*rapid.T) { source = store(source, edit(source)) },
			"change access":  func(*rapid.T) { readable = !readable },
			"erase the copy": func(*rapid.T) { held, late = nil, nil },
			"plan for later": func(*rapid.T) { writes, _ := plan(testSigner, now()); late = append(late, writes...) },
			"store one late write": func(t *rapid.T) {
				if len(late) > 0 {
					held = apply(held, []write{rapid.SampledFrom(late).Draw(t, "write")})
				}
			},
			"edit on the device": func(t *rapid.T) {
				leaf := edit(device)
				if device = store(device, leaf); rapid.Bool().Draw(t, "accepted") {
					source = store(source, leaf)
				}
			},
			"sync": func(t *rapid.T) {
				doc := now()
				for _, leaf := range device {
					doc.onDevice = append(doc.onDevice, leaf.History)
				}
				writes, after := plan(testSigner, doc)
				held = apply(held, writes)
				require.Equal(t, summarize(after), summarize(held))
				for _, leaf := range held {
					device = store(device, leaf)
				}
				for _, tree := range [][]leaves.Leaf{held, device} {
					if winner := leaves.Winner(source); readable && !winner.Deleted {
						require.Equal(t, liveContents(source), liveContents(tree))
						require.Equal(t, winner.Doc, leaves.Winner(tree).Doc)
					} else {
						require.Empty(t, liveContents(tree))
					}
				}
				require.False(t, !readable && slices.ContainsFunc(writes, func(w write) bool { return w.content != nil }))
				again, _ := plan(testSigner, now())
				require.Empty(t, again)
			},
		})
	})
}

func TestADocumentThatWasNeverReadableLeavesNoTrace(t *testing.T) {
	for _, deleted := range []bool{false, true} {
		// A rule such as !has(doc.private) holds for the tombstone of a private document.
		writes, _ := plan(testSigner, document{id: "d", readable: deleted, source: []leaves.Leaf{{History: leaves.History{"2-b", "1-a"}, Deleted: deleted}}})
		assert.Empty(t, writes)
	}
}

// Devices keep these revisions, so a later release must make and recognise the same ones.
func TestMadeUpRevisionsNeverChangeAndBelongToOneDeploymentAndDocument(t *testing.T) {
	tombstone := testSigner.Tombstone("d", "1-a")
	standIn := testSigner.StandIn("d", tombstone, "1-a")
	assert.Equal(t, []string{"2-941a4bee000000006a402ce4e6d5f952", "3-c51f98ddf41a4bee44a33b021ac6ff0f"}, []string{tombstone, standIn})
	assert.True(t, testSigner.IsTombstone("d", tombstone) && testSigner.StandsFor("d", standIn, "1-a"))
	assert.False(t, testSigner.IsTombstone("d", standIn) || testSigner.StandsFor("d", standIn, "1-b"))
	assert.False(t, testSigner.IsMadeUp("e", tombstone) || testSigner.IsMadeUp("d", "3"+tombstone[1:]))
	assert.False(t, leaves.NewSigner([]byte("another")).IsMadeUp("d", tombstone))
}
