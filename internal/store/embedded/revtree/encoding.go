package revtree

import (
	"encoding/binary"
	"encoding/hex"
	"errors"

	"couchgate/internal/protocol/revid"
)

// A stored tree is a count and then, for each node, five varints (flags,
// generation, parent plus one, body, length of the hash) and the hash.
const (
	flagDeleted = 1 << iota
	flagHex     // The hash is stored as its 16 bytes.
)

var errDamaged = errors.New("damaged revision tree")

// Encode returns the stored form of t.
func (t *Tree) Encode() []byte {
	out := binary.AppendUvarint(make([]byte, 0, 4+28*len(t.nodes)), uint64(len(t.nodes)))
	var raw [revid.HexLength / 2]byte
	for i := range t.nodes {
		node := &t.nodes[i]
		flags, hash := int64(0), []byte(node.Hash)
		if node.Deleted {
			flags |= flagDeleted
		}
		if len(hash) == revid.HexLength {
			if _, err := hex.Decode(raw[:], hash); err == nil {
				flags, hash = flags|flagHex, raw[:]
			}
		}
		for _, n := range [...]int64{flags, node.Gen, int64(node.parent + 1), node.Body, int64(len(hash))} {
			out = binary.AppendVarint(out, n)
		}
		out = append(out, hash...)
	}
	return out
}

// Decode reads what Encode wrote.
func Decode(data []byte) (*Tree, error) {
	count, used := binary.Uvarint(data)
	if used <= 0 || count > uint64(len(data)) {
		return nil, errDamaged
	}
	data = data[used:]
	nodes := make([]Node, count, count+1)
	// All the hashes share one string, which saves an allocation for each.
	hashes, ends := make([]byte, 0, 2*len(data)), make([]int, count)
	for i := range nodes {
		var fields [5]int64
		for f := range fields {
			if fields[f], used = binary.Varint(data); used <= 0 || fields[f] < 0 {
				return nil, errDamaged
			}
			data = data[used:]
		}
		flags, gen, parent, body, length := fields[0], fields[1], fields[2], fields[3], fields[4]
		if length > int64(len(data)) || parent > int64(len(nodes)) {
			return nil, errDamaged
		}
		if flags&flagHex != 0 {
			hashes = hex.AppendEncode(hashes, data[:length])
		} else {
			hashes = append(hashes, data[:length]...)
		}
		data, ends[i] = data[length:], len(hashes)
		nodes[i] = Node{Rev: Rev{Gen: gen}, Deleted: flags&flagDeleted != 0, Body: body, parent: int(parent) - 1}
	}
	t, text, start := &Tree{nodes: nodes}, string(hashes), 0
	for i := range nodes {
		nodes[i].Hash, start = text[start:ends[i]], ends[i]
		if parent := nodes[i].parent; parent != None {
			if nodes[parent].Gen != nodes[i].Gen-1 {
				return nil, errDamaged
			}
			t.markInner(parent)
		}
	}
	return t, nil
}
