package rules

import (
	"context"
	"errors"
	"hash/maphash"
	"net/http"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/embedded/javascript"
	"couchgate/internal/store/embedded/mango"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// A reader's changes come from the index, so the store cannot filter them. They go through the embedded store's selectors and JavaScript instead.

// filterTime is how long a filter may take on one document. It is CouchDB's limit for functions.
const filterTime = 5 * time.Second

// Filter says which of some documents pass. It may answer for only the first few, but for at least one.
type Filter struct {
	test func(ctx context.Context, docs []string) ([]bool, error)
	// Fields, unless it is nil, is what a selector's rows keep of their documents.
	Fields mango.Fields
}

// SelectorFilter reads the body of a request with filter=_selector.
func SelectorFilter(body []byte) (*Filter, error) {
	parsed, err := rawjson.Parse(body)
	if err != nil || parsed.Get("selector").Kind() != rawjson.Object {
		return nil, apierr.BadRequest("Selector error: expected a JSON object")
	}
	f := new(Filter)
	selector, err := mango.ParseSelector(parsed.Get("selector"))
	if fields := parsed.Get("fields"); err == nil && fields != nil {
		f.Fields, err = mango.ParseFields(fields)
	}
	if err != nil {
		return nil, apierr.BadRequest("%s", apierr.From(err).Reason)
	}
	f.test = func(ctx context.Context, docs []string) (passed []bool, err error) {
		for began := time.Now(); len(passed) < len(docs) && err == nil && (passed == nil || time.Since(began) < 10*time.Millisecond); {
			var matches bool
			matches, err = selector.Matches(ctx, rawjson.Value(docs[len(passed)]))
			passed = append(passed, matches)
		}
		return passed, err
	}
	return f, nil
}

var functionSeed = maphash.MakeSeed()

// FunctionFilter reads a design document's function, named as design/function. kind is "filter", or "view" for a map function.
// request is the req that a filter gets.
func (r *Reader) FunctionFilter(ctx context.Context, kind, name string, request []byte) (*Filter, error) {
	designName, function, _ := strings.Cut(name, "/")
	if designName == "" || function == "" || strings.Contains(function, "/") {
		return nil, apierr.BadRequest("`%s` must be of the form `designname/%[1]sname`", kind)
	}
	design, err := r.source.Fetch(ctx, http.MethodGet, couch.DocumentPath("_design/"+designName), nil, leaves.ReplyLimit(1))
	if transfer.IsMissing(err) {
		return nil, apierr.NotFound("missing")
	} else if err != nil {
		return nil, err
	}
	source := gjson.Parse(design)
	for _, key := range []string{kind + "s", function} {
		if source = source.Get(gjson.Escape(key)); !source.Exists() {
			return nil, apierr.NotFound("missing json key: %s", key)
		}
	}
	f := javascript.Function{Database: int64(maphash.String(functionSeed, r.source.Name)), Kind: javascript.Filter, Source: source.Str, Design: design}
	if kind == "view" {
		f.Kind, f.Source = javascript.ViewFilter, source.Get("map").Str
	}
	return &Filter{test: func(ctx context.Context, docs []string) (passed []bool, err error) {
		inputs := make([][]byte, len(docs))
		for i, doc := range docs {
			inputs[i] = []byte(doc)
		}
		outputs, err := r.javascript.Run(ctx, f, request, inputs)
		if failure, ok := errors.AsType[*javascript.Error](err); ok {
			return nil, apierr.New(http.StatusInternalServerError, failure.Name, "%s", failure.Reason)
		}
		for _, output := range outputs {
			passed = append(passed, string(output) == "true")
		}
		return passed, err
	}}, nil
}

// Apply says which documents pass a filter. A tenant's filters take turns, so that slow ones hold up nobody else.
func (r *Reader) Apply(ctx context.Context, f *Filter, docs []string) (passed []bool, err error) {
	for len(passed) < len(docs) && err == nil {
		err = r.inTurnOf(ctx, "filters of "+string(r.Tenant), func() error {
			brief, cancel := context.WithTimeout(ctx, filterTime)
			defer cancel()
			some, err := f.test(brief, docs[len(passed):])
			if passed = append(passed, some...); errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
				return apierr.New(http.StatusBadRequest, "timeout", "The selector or function took more than %s on one document", filterTime)
			}
			return err
		})
	}
	return passed, err
}
