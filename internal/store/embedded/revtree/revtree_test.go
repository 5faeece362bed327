package revtree_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/protocol/revid"
	"couchgate/internal/store/embedded/revtree"
)

func TestRevisionsAreInCouchDBsOrder(t *testing.T) {
	// A 32-digit hash compares as its bytes: 0x70 is above "a", and 0x10 below "0".
	ascending := []string{"2-" + strings.Repeat("10", 16), "2-0", "2-a", "2-" + strings.Repeat("70", 16), "9-z", "10-a"}
	for i := range len(ascending) - 1 {
		low, err := revid.Parse(ascending[i])
		require.NoError(t, err)
		high, err := revid.Parse(ascending[i+1])
		require.NoError(t, err)
		assert.Negative(t, revid.Compare(low, high), "%s, %s", low, high)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"1-a", "0-1", "-1-a", "1-", "+1-a-b", "9007199254740992-a", "1-" + strings.Repeat("F", 32), "1-" + strings.Repeat("z", 32)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		rev, err := revid.Parse(text)
		if err != nil {
			return
		}
		again, err := revid.Parse(rev.String())
		require.NoError(t, err)
		require.Equal(t, rev, again)

		var tree revtree.Tree
		tree.Merge([]revtree.Rev{rev})
		stored, err := revtree.Decode(tree.Encode())
		require.NoError(t, err)
		require.Equal(t, rev, stored.At(0).Rev)
	})
}

func FuzzDecode(f *testing.F) {
	f.Add(grow([]byte("\x13\x07\x25\x11\x02\x30"), false).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		tree, err := revtree.Decode(data)
		if err != nil || tree.Len() == 0 {
			return
		}
		winner := tree.At(tree.Winner()).Rev
		tree.Stem(2)
		require.Equal(t, winner, tree.At(tree.Winner()).Rev)
	})
}

// grow grafts a history for each pair of bytes: a node of an endless binary tree, and how many ancestors to name.
func grow(steps []byte, backwards bool) *revtree.Tree {
	tree := &revtree.Tree{}
	for i := range len(steps) / 2 {
		if backwards {
			i = len(steps)/2 - 1 - i
		}
		var path []revtree.Rev
		for n := int(steps[2*i]); n > 0 && len(path) <= int(steps[2*i+1]%8); n /= 2 {
			path = append(path, revtree.Rev{Gen: int64(len(fmt.Sprintf("%b", n))), Hash: fmt.Sprintf("%032x", n)})
		}
		if len(path) > 0 {
			tip, _ := tree.Merge(path)
			tree.At(tip).Deleted, tree.At(tip).Body = steps[2*i]%3 == 0, int64(steps[2*i])
		}
	}
	return tree
}

// histories lists each leaf with its ancestors, up to a limit, the winner first.
func histories(tree *revtree.Tree, limit int) (all [][]revtree.Rev) {
	for _, leaf := range tree.Leaves() {
		var history []revtree.Rev
		for i := leaf; i != revtree.None && len(history) < limit; i = tree.Parent(i) {
			history = append(history, tree.At(i).Rev)
		}
		all = append(all, history)
	}
	return all
}

func bodiesOf(tree *revtree.Tree) (bodies []int64) {
	for i := range tree.Len() {
		if body := tree.At(i).Body; body != 0 {
			bodies = append(bodies, body)
		}
	}
	return bodies
}

func FuzzGraftAndStem(f *testing.F) {
	f.Add([]byte("\x40\x00\x10\x01\x41\x07\x80\x01\x03\x00\xff\x07\x7f\x00"), uint8(1))
	f.Fuzz(func(t *testing.T, steps []byte, depth uint8) {
		tree, limit := grow(steps, false), 1+int(depth%4)
		require.Equal(t, histories(tree, 99), histories(grow(steps, true), 99), "replicas agree whatever the order")

		stemmed, err := revtree.Decode(tree.Encode())
		require.NoError(t, err)
		dropped := stemmed.Stem(limit)
		require.Equal(t, histories(tree, limit), histories(stemmed, limit))
		require.ElementsMatch(t, bodiesOf(tree), append(dropped, bodiesOf(stemmed)...), "each body is kept or handed back")
		near := map[revtree.Rev]bool{}
		for _, history := range histories(tree, limit) {
			for _, rev := range history {
				near[rev] = true
			}
		}
		require.Len(t, near, stemmed.Len())
	})
}
