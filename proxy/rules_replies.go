package proxy

import (
	"io"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
)

const (
	// maxGatedQuery bounds the body of a read under rules, which is held in memory.
	maxGatedQuery = 16 << 20
	// rowsAtOnce is how many rows of a long reply are in memory.
	rowsAtOnce = 250
)

// parameters is a request's query. Of two values the last counts, as in CouchDB.
type parameters struct {
	values map[string]string
	err    error
}

func parametersOf(r *http.Request) *parameters {
	p := &parameters{values: map[string]string{}}
	for name, value := range couch.Parameters(r.URL.RawQuery) {
		p.values[strings.ToLower(name)] = value
	}
	return p
}

func (p *parameters) flag(name string) bool {
	value, given := p.values[name]
	if given && value != "true" && value != "false" {
		p.err = apierr.New(http.StatusBadRequest, "query_parse_error", "Invalid boolean parameter: %s", leaves.Quote(value))
	}
	return value == "true"
}

func (p *parameters) readOptions() rules.ReadOptions {
	return rules.ReadOptions{
		Revs: p.flag("revs"), Attachments: p.flag("attachments") || p.values["atts_since"] != "", EncodingInfo: p.flag("att_encoding_info"),
	}
}

// readObject returns the request's body, which is "" or a JSON object.
func (g *gatedRequest) readObject() (string, error) {
	body, err := g.readBody(g.w, g.r, g.grant.Body)
	if err != nil {
		return "", err
	}
	defer body.close()
	if body.json == nil {
		return "", nil
	}
	if body.json.size > maxGatedQuery {
		return "", apierr.TooLarge("in an app with rules, the body of a read may have %d bytes", maxGatedQuery)
	}
	text, err := body.json.text()
	if err == nil && text != "" && !gjson.Valid(text) {
		err = apierr.BadRequest("invalid UTF-8 JSON")
	} else if err == nil && text != "" && !gjson.Parse(text).IsObject() {
		err = apierr.BadRequest("Request body must be a JSON object")
	}
	return text, err
}

// listReply sends a list as its rows come. It holds back its opening until the first, so that an early failure is an ordinary error.
type listReply struct {
	w http.ResponseWriter
	// pending is sent before the next row, or the end.
	pending         string
	started, hasRow bool
}

func (l *listReply) send(text string) {
	if !l.started {
		l.started = true
		setJSONHeaders(l.w.Header())
	}
	if _, err := io.WriteString(l.w, l.pending+text); err != nil {
		panic(http.ErrAbortHandler)
	}
	l.pending = ""
}

func (l *listReply) row(text string) {
	if l.hasRow {
		l.pending += ",\r\n"
	}
	l.hasRow = true
	l.send(text)
}

// end sends the closing text, or breaks a reply that err has cut short, so that it never looks whole.
func (l *listReply) end(closing string, err error) error {
	if err == nil {
		l.send(closing + "\n")
	} else if l.started {
		panic(http.ErrAbortHandler)
	}
	return err
}

// renderEach renders revisions in as many parts as memory needs, and hands each over with its place.
func (g *gatedRequest) renderEach(all []rules.Revision, opts rules.ReadOptions, use func(i int, doc string)) error {
	done := 0
	return leaves.InHalves(all, func(some []rules.Revision) error {
		docs, err := g.reader.Render(g.r.Context(), some, opts)
		for _, doc := range docs {
			use(done, doc)
			done++
		}
		return err
	})
}

// otherLeaves lists a document's leaves but one, of those that are deleted or of those that are not.
func otherLeaves(shown index.Shown, but string, deleted bool) (revs []string) {
	for _, leaf := range shown.Leaves {
		if leaf.Deleted == deleted && leaf.Revs[0] != but {
			revs = append(revs, leaf.Revs[0])
		}
	}
	return revs
}

// withList adds a member to a document, unless the list is empty.
func withList(doc, name string, list []string) string {
	if len(list) == 0 || doc == "" {
		return doc
	}
	return doc[:strings.LastIndexByte(doc, '}')] + `,"` + name + `":` + jsonOf(list) + "}"
}
