package copies

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"couchgate/internal/cache"
	"couchgate/internal/limit"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

const (
	pageRows = 2000
	// Only a page that ends the changes is shared, and only a small one: that is what waiting users all need.
	maxSharedPage  = 1 << 20
	maxSharedPages = 32 << 20
)

// change is a row of a database's changes.
type change struct {
	id string
	// leaves is the digest of the revisions of all its leaves.
	leaves  uint64
	deleted bool
	// doc is the winner, and revs are the leaves. A page has one or the other.
	doc  string
	revs []string
}

// page is a stretch of a database's changes.
type page struct {
	rows []change
	// seq is where the next page begins.
	seq  string
	more bool
	// rewound means that the database did not know the sequence that it was given, and began again.
	rewound bool
	began   time.Time
	bytes   int
}

// readPage reads on from since, which is empty at the start. It takes fewer rows where documents are large.
func readPage(ctx context.Context, db transfer.Database, since string, withDocs bool) (*page, error) {
	for rows := pageRows; ; rows = max(rows/8, 1) {
		// CouchDB spends much of its time on the sequence of each row, unless it may leave most out.
		query := fmt.Sprintf("/_changes?style=all_docs&limit=%d&seq_interval=%[1]d&include_docs=%t&since=%s",
			rows, withDocs, url.QueryEscape(cmp.Or(since, "0")))
		began := time.Now()
		reply, err := db.Fetch(ctx, http.MethodGet, query, nil, leaves.ReplyLimit(rows))
		if errors.Is(err, transfer.ErrTooLong) && rows > 1 {
			continue
		}
		if err != nil {
			return nil, err
		}
		p := parsePage(reply, withDocs)
		if p.seq == "" {
			return nil, fmt.Errorf("the changes of %q have no last_seq", db.Name)
		}
		p.began, p.more = began, len(p.rows) >= rows
		p.rewound = countOf(p.seq) < countOf(since)+int64(len(p.rows))
		return p, nil
	}
}

// countOf is the number before a sequence's opaque part. Each change raises it by at least one.
func countOf(seq string) int64 {
	count, _ := leaves.Split(seq)
	return count
}

func parsePage(reply string, withDocs bool) *page {
	p := &page{bytes: len(reply)}
	gjson.Parse(reply).ForEach(func(name, value gjson.Result) bool {
		switch name.Str {
		case "last_seq":
			p.seq = strings.Clone(value.String()) // Keeping it must not keep the whole reply.
		case "results":
			value.ForEach(func(_, row gjson.Result) bool {
				p.rows = append(p.rows, parseChange(row, withDocs))
				return true
			})
		}
		return true
	})
	return p
}

func parseChange(row gjson.Result, withDocs bool) (c change) {
	row.ForEach(func(name, value gjson.Result) bool {
		switch name.Str {
		case "id":
			c.id = value.Str
		case "deleted":
			c.deleted = value.Bool()
		case "doc":
			c.doc = value.Raw
		case "changes":
			value.ForEach(func(_, leaf gjson.Result) bool {
				rev := leaf.Get("rev").Str
				if c.leaves += keyOf(rev); !withDocs {
					c.revs = append(c.revs, rev)
				}
				return true
			})
		}
		return true
	})
	return c
}

// sharedPages lets the copies that stand at one place in a source's changes read on with one request.
type sharedPages struct {
	recent *cache.Cache[string, *page]
	locks  *limit.KeyedSemaphore[string]
}

func newSharedPages() *sharedPages {
	return &sharedPages{
		recent: cache.NewWeighted(maxSharedPages, func(key string, p *page) int { return 2*len(key) + 2*p.bytes + 200 }),
		locks:  limit.NewKeyedSemaphore[string](1, maxWaiting),
	}
}

// read returns a page, with documents, whose reading began no sooner than notBefore.
func (s *sharedPages) read(ctx context.Context, source transfer.Database, since string, notBefore time.Time) (*page, error) {
	key := strconv.Quote(source.Name) + since
	if _, err := s.locks.Acquire(ctx, key); err != nil {
		return nil, err
	}
	defer s.locks.Release(key)
	if p, found := s.recent.Get(key); found && !p.began.Before(notBefore) {
		return p, nil
	}
	p, err := readPage(ctx, source, since, true)
	if err == nil && !p.more && p.bytes <= maxSharedPage {
		s.recent.Set(key, p)
	}
	return p, err
}
