package storage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// This file finds the bytes of a page that SQLite does not use. It follows https://www.sqlite.org/fileformat2.html.

// What a page is for, as the file's pointer map tells.
const (
	rootPage = iota + 1
	freePage
	firstOverflowPage
	laterOverflowPage
	treePage
)

// The kinds of page in a b-tree, as their first byte tells.
const (
	indexInterior = 2
	tableInterior = 5
	tableLeaf     = 13
)

// lockByte is the offset of a page that SQLite never uses.
const lockByte = 1 << 30

// pageFile reads the pages of the file, within one transaction.
type pageFile struct {
	c *conn
	// size is that of a page, and count is how many there are.
	size, count int64
	// trunks holds the free pages that list the other free pages.
	trunks      map[int64]bool
	pointerMaps map[int64][]byte
}

func uint16At(page []byte, offset int64) int64 { return int64(binary.BigEndian.Uint16(page[offset:])) }
func uint32At(page []byte, offset int64) int64 { return int64(binary.BigEndian.Uint32(page[offset:])) }

func openPages(c *conn) (*pageFile, error) {
	f := &pageFile{c: c, trunks: map[int64]bool{}, pointerMaps: map[int64][]byte{}}
	header, err := f.read(1)
	if err != nil {
		return nil, err
	}
	if reservedBytes, largestRoot := header[20], uint32At(header, 52); reservedBytes != 0 || largestRoot == 0 {
		return nil, errors.New("another program has changed the layout of the store's file, which needs auto_vacuum and no reserved bytes")
	}
	for trunk := uint32At(header, 32); trunk != 0 && !f.trunks[trunk]; {
		page, err := f.read(trunk)
		if err != nil {
			return nil, err
		}
		f.trunks[trunk], trunk = true, uint32At(page, 0)
	}
	f.size = int64(len(header))
	f.count, err = c.number(`PRAGMA page_count`)
	return f, err
}

func (f *pageFile) read(number int64) ([]byte, error) {
	r, err := f.c.one(`SELECT data FROM sqlite_dbpage WHERE pgno = ?`, number)
	if r == nil {
		return nil, errors.Join(err, fmt.Errorf("page %d of the store's file cannot be read", number))
	}
	return r.bytes(0), nil
}

// purposeOf returns what a page is for, and the page that points to it. The purpose is 0 for a page that holds no rows.
func (f *pageFile) purposeOf(number int64) (purpose byte, parent int64, err error) {
	const entrySize = 5
	span, lockPage := f.size/entrySize+1, lockByte/f.size+1
	mapNumber := (number-2)/span*span + 2
	if mapNumber == lockPage {
		mapNumber++
	}
	if number <= mapNumber || number == lockPage || number > f.count {
		return 0, 0, nil
	}
	if f.pointerMaps[mapNumber] == nil {
		if f.pointerMaps[mapNumber], err = f.read(mapNumber); err != nil {
			return 0, 0, err
		}
	}
	entry := f.pointerMaps[mapNumber][entrySize*(number-mapNumber-1):]
	return entry[0], uint32At(entry, 1), nil
}

// cleaned returns a page with its unused bytes zeroed, and whether that changed it. It is nil for a page that holds no rows.
func (f *pageFile) cleaned(number int64) (page []byte, changed bool, err error) {
	purpose, _, err := f.purposeOf(number)
	if purpose == 0 {
		return nil, false, err
	}
	stored, err := f.read(number)
	if err != nil {
		return nil, false, err
	}
	page = slices.Clone(stored)
	switch {
	case f.trunks[number]:
		clear(page[8+4*uint32At(page, 4):])
	case purpose == freePage:
		clear(page)
	case purpose == rootPage || purpose == treePage:
		cleanTreePage(page)
	case uint32At(page, 0) == 0:
		// Only the last page of an overflow chain is not full.
		used, err := f.usedInLastOverflow(number)
		if err != nil {
			return nil, false, err
		}
		clear(page[4+used:])
	}
	return page, !bytes.Equal(page, stored), nil
}

// cellPointers returns the start and the end of a b-tree page's list of cells.
func cellPointers(page []byte) (start, end int64) {
	if start = 8; page[0] == indexInterior || page[0] == tableInterior {
		start = 12
	}
	return start, start + 2*uint16At(page, 3)
}

// cleanTreePage zeroes the gap before the cells, and the free blocks between them.
func cleanTreePage(page []byte) {
	_, gap := cellPointers(page)
	if cells := uint16At(page, 5); cells == 0 { // That stands for 65536.
		clear(page[gap:])
	} else {
		clear(page[gap:cells])
	}
	for block, previous := uint16At(page, 1), int64(0); block > previous; block, previous = uint16At(page, block), block {
		clear(page[block+4 : block+uint16At(page, block+2)])
	}
}

// usedInLastOverflow returns how much of a row is in the last page of its chain. Only the row's cell tells that.
func (f *pageFile) usedInLastOverflow(last int64) (int64, error) {
	first, fullPages := last, int64(0)
	purpose, parent, err := f.purposeOf(first)
	for ; purpose == laterOverflowPage && fullPages < f.count; purpose, parent, err = f.purposeOf(first) {
		first, fullPages = parent, fullPages+1
	}
	if err != nil {
		return 0, err
	}
	page, err := f.read(parent)
	if err != nil {
		return 0, err
	}
	for pointer, end := cellPointers(page); purpose == firstOverflowPage && pointer < end; pointer += 2 {
		if chain, spilled := f.overflowOf(page[0], page[uint16At(page, pointer):]); chain == first {
			if used := spilled - fullPages*(f.size-4); used > 0 && used <= f.size-4 {
				return used, nil
			}
		}
	}
	return 0, fmt.Errorf("the store's file is damaged: no row ends in page %d", last)
}

// overflowOf returns the first page of a cell's overflow chain, or 0, and how many bytes the chain holds.
func (f *pageFile) overflowOf(kind byte, cell []byte) (first, spilled int64) {
	if kind == indexInterior {
		cell = cell[4:]
	}
	payload, cell := cutVarint(cell)
	leastLocal, mostLocal := (f.size-12)*32/255-23, (f.size-12)*64/255-23
	if kind == tableLeaf {
		_, cell = cutVarint(cell) // The row's id.
		mostLocal = f.size - 35
	}
	if payload <= mostLocal {
		return 0, 0
	}
	local := leastLocal + (payload-leastLocal)%(f.size-4)
	if local > mostLocal {
		local = leastLocal
	}
	return uint32At(cell, local), payload - local
}

// cutVarint reads SQLite's kind of varint, which is big-endian and uses all bits of a ninth byte.
func cutVarint(data []byte) (n int64, rest []byte) {
	for i, b := range data[:min(8, len(data))] {
		if n = n<<7 | int64(b&0x7f); b < 0x80 {
			return n, data[i+1:]
		}
	}
	return n<<8 | int64(data[8]), data[9:]
}
