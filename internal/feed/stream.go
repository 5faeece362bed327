package feed

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
)

// Page is what a feed has to say at one moment.
type Page struct {
	Rows    []Row
	LastSeq json.RawMessage
	Pending int
	// More says that the answer goes on with the next page.
	More bool
	// News, unless it is nil, is closed when the feed should read again.
	News <-chan struct{}
}

// Row is one change.
type Row struct {
	Seq json.RawMessage
	// JSON is the whole row, its sequence included, on one line.
	JSON json.RawMessage
}

// Stream serves a feed of any kind whose rows do not come from the store. It
// calls read at once, and again after News, or without one whenever Access.Changed fires. The first since
// is the client's and may be "now"; later ones are the last page's LastSeq.
// The limit may be zero or NoLimit. Errors are returned as by Serve.
func (h *Hub) Stream(w http.ResponseWriter, r *http.Request, query Query, access Access,
	read func(ctx context.Context, since string, limit int) (Page, error),
) error {
	if query.Waits() {
		if err := h.register(access.Caller.User); err != nil {
			return err
		}
		defer h.unregister(access.Caller.User)
	}
	c := h.newClient(w, r, query, access)
	for since := c.query.Since; ; since = c.at.since {
		news, err := c.deliverPages(since, read)
		if err == nil {
			err = c.idle(news)
		}
		if err != nil {
			return c.finish(err)
		}
	}
}

// deliverPages sends one answer.
func (c *client) deliverPages(since string, read func(context.Context, string, int) (Page, error)) (news <-chan struct{}, err error) {
	for rows, left := 0, c.left; ; {
		page, err := read(c.r.Context(), since, left)
		if err != nil {
			return nil, err
		}
		var framed []byte
		for i, row := range page.Rows {
			framed = c.query.Kind.closeRow(append(c.query.Kind.openRow(framed, rows+i == 0), row.JSON...), row.Seq)
		}
		if rows += len(page.Rows); !page.More {
			return page.News, c.deliver(framed, rows, page.end())
		}
		if err := c.checkAccess(); err != nil {
			return nil, err
		}
		if err := c.send(framed); err != nil {
			return nil, err
		}
		if c.at, since = page.end(), page.end().since; left != NoLimit {
			left -= len(page.Rows)
		}
	}
}

func (p Page) end() position {
	return positionAt(p.LastSeq, strconv.AppendInt(nil, int64(p.Pending), 10))
}
