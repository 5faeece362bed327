package embedded

import (
	"cmp"
	"math"
	"net/http"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
	"couchgate/internal/store/embedded/views"
)

// listQuery is the parameters of a view or of a listing, such as _all_docs.
type listQuery struct {
	start, end, keys         rawjson.Value
	limit, skip              int
	descending, inclusiveEnd bool
	includeDocs, updateSeq   bool
	options                  readOptions

	// The rest matter only to views. Nil is a parameter that was not given.
	startID, endID *string
	reduce, group  *bool
	groupLevel     *int
	// update is "true", "false" or "lazy".
	update       string
	hasConflicts bool
}

// queryable is what answers a listQuery: a listing or a view.
type queryable interface {
	check(*listQuery) error
	// add appends the answer, which is one object.
	add(*call, *listQuery) error
}

// answerQuery answers the query in the URL and, for a POST, in the body. The URL's parameters win.
func (c *call) answerQuery(source queryable) error {
	all := c.query
	if c.r.Method == http.MethodPost {
		body, err := c.readObject()
		if err != nil {
			return err
		}
		if keys := body.Get("keys"); keys != nil && keys.Kind() != rawjson.Array {
			return apierr.BadRequest("`keys` body member must be an array.")
		} else if _, isView := source.(*view); isView && body.Get("queries") != nil {
			return apierr.BadRequest("The `queries` parameter is no longer supported at this endpoint")
		}
		if all, err = paramsOf(body); err != nil {
			return err
		}
		all = append(all, c.query...)
	}
	q, err := defaultListQuery.with(all)
	if err != nil {
		return err
	}
	if err = source.check(q); err == nil {
		err = source.add(c, q)
	}
	c.add("\n")
	return err
}

// answerQueries answers each query in the body. The URL's parameters are their defaults.
func (c *call) answerQueries(source queryable) error {
	body, err := asObject(c.readJSON())
	if err != nil {
		return err
	}
	if body.Get("queries").Kind() != rawjson.Array {
		return apierr.BadRequest("POST body must include `queries` parameter.")
	}
	entries, err := collect(body.Get("queries"))
	if err != nil {
		return err
	}
	defaults, err := defaultListQuery.with(c.query)
	if err != nil {
		return err
	}
	queries := make([]*listQuery, len(entries))
	for i, entry := range entries {
		own, err := paramsOf(entry)
		if err != nil {
			return err
		}
		if queries[i], err = defaults.with(own); err != nil {
			return err
		}
		if err := cmp.Or(c.ctx.Err(), source.check(queries[i])); err != nil {
			return err
		}
	}
	c.add(`{"results":[`)
	for _, q := range queries {
		c.addComma()
		if err := source.add(c, q); err != nil {
			return err
		}
		if err := c.sendIfLarge(); err != nil {
			return err
		}
	}
	c.add("]}\n")
	return nil
}

func queryError(format string, args ...any) error {
	return apierr.New(http.StatusBadRequest, "query_parse_error", format, args...)
}

// paramsOf turns the members of a body into parameters, as they would be written in a URL.
func paramsOf(body rawjson.Value) (all params, err error) {
	for key, value := range body.Members() {
		if len(all) == maxListLength {
			return nil, errListTooLong
		}
		name, _ := key.Text()
		text, isString := value.Text()
		if !isString || strings.HasSuffix(name, "key") || name == "keys" {
			text = string(value)
		}
		all = append(all, param{name, text})
	}
	return all, nil
}

var defaultListQuery = listQuery{limit: math.MaxInt, inclusiveEnd: true, update: "true"}

// parseListQuery is for listings that have no reduce function.
func parseListQuery(all params) (*listQuery, error) {
	q, err := defaultListQuery.with(all)
	if err != nil {
		return nil, err
	}
	return q, q.check(false)
}

// with returns a copy of the query with more parameters applied. Of two with one name, the last counts.
func (q listQuery) with(all params) (*listQuery, error) {
	for _, p := range all {
		if err := q.set(p.name, p.value); err != nil {
			return nil, err
		}
	}
	return &q, nil
}

func (q *listQuery) set(name, value string) (err error) {
	switch name {
	case "key":
		q.start, err = parseJSON([]byte(value))
		q.end = q.start
	case "keys":
		q.keys, err = parseJSON([]byte(value))
	case "startkey", "start_key":
		q.start, err = parseJSON([]byte(value))
	case "endkey", "end_key":
		q.end, err = parseJSON([]byte(value))
	case "startkey_docid", "start_key_doc_id":
		q.startID = new(value)
	case "endkey_docid", "end_key_doc_id":
		q.endID = new(value)
	case "limit":
		q.limit, err = parseCount(value)
	case "skip":
		q.skip, err = parseCount(value)
	case "group_level":
		q.groupLevel = new(int)
		*q.groupLevel, err = parseCount(value)
	case "stale":
		if q.update = map[string]string{"ok": "false", "update_after": "lazy"}[value]; q.update == "" {
			err = queryError("Invalid value for `stale`.")
		}
	case "update", "stable":
		if value != "true" && value != "false" && (value != "lazy" || name == "stable") {
			err = queryError("Invalid value for `%s`.", name)
		} else if name == "update" {
			q.update = value
		}
	default:
		if flag := q.flag(name); flag != nil {
			if *flag = strings.EqualFold(value, "true"); !*flag && !strings.EqualFold(value, "false") {
				err = queryError("Invalid boolean parameter: %q", value)
			}
		}
	}
	return err
}

// flag returns where to put a parameter that is true or false, or nil if it is not one.
func (q *listQuery) flag(name string) *bool {
	switch name {
	case "descending":
		return &q.descending
	case "inclusive_end":
		return &q.inclusiveEnd
	case "include_docs":
		return &q.includeDocs
	case "update_seq":
		return &q.updateSeq
	case "attachments":
		return &q.options.attachments
	case "att_encoding_info":
		return &q.options.encodingInfo
	case "conflicts":
		q.hasConflicts = true
		return &q.options.conflicts
	case "reduce":
		q.reduce = new(bool)
		return q.reduce
	case "group":
		q.group = new(bool)
		return q.group
	case "include_system", "sorted":
		return new(bool)
	}
	return nil
}

func (q *listQuery) reduces(hasReduce bool) bool { return hasReduce && (q.reduce == nil || *q.reduce) }

// level is how many elements of a key its group shares, or views.Exact.
func (q *listQuery) level() int64 {
	if q.groupLevel != nil {
		return int64(*q.groupLevel)
	} else if q.group != nil && *q.group {
		return views.Exact
	}
	return 0
}

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil {
		return 0, queryError("Invalid value for integer: %q", text)
	} else if n < 0 {
		return 0, queryError("Invalid value for positive integer: %q", text)
	}
	return n, nil
}

// check refuses the combinations that CouchDB does, in its order.
func (q *listQuery) check(hasReduce bool) error {
	switch reduces := q.reduces(hasReduce); {
	case q.group != nil && !*q.group && q.level() > 0:
		return queryError("Can't specify group=false and group_level>0 at the same time")
	case !hasReduce && q.reduce != nil && *q.reduce:
		return queryError("Reduce is invalid for map-only views.")
	case q.keys != nil && q.keys.Kind() != rawjson.Array:
		return apierr.BadRequest("`keys` parameter must be an array.")
	case reduces && q.keys != nil && q.level() != views.Exact:
		return queryError("Multi-key fetches for reduce views must use `group=true`")
	case len(q.keys) > len("[]") && (q.start != nil || q.end != nil):
		return queryError("`keys` is incompatible with `key`, `start_key` and `end_key`")
	case !reduces && q.level() != 0:
		return queryError("Invalid use of grouping on a map view.")
	case reduces && q.includeDocs:
		return queryError("`include_docs` is invalid for reduce")
	case reduces && q.hasConflicts:
		return queryError("`conflicts` is invalid for reduce views.")
	}
	return nil
}

// idOf returns the id that a key sorts as. CouchDB compares these as Erlang terms, where every other JSON value is below a string.
func idOf(key rawjson.Value) string {
	id, _ := key.Text()
	return id
}

// within returns the part of a range of ids that the query asks for.
func (q *listQuery) within(ids storage.Range) storage.Range {
	low, high, withLow, withHigh := q.start, q.end, true, q.inclusiveEnd
	if ids.Descending = q.descending; q.descending {
		low, high, withLow, withHigh = high, low, withHigh, withLow
	}
	if from := idOf(low); withLow {
		ids.From = max(ids.From, from)
	} else if low != nil {
		ids.From = max(ids.From, storage.After(from))
	}
	if to := idOf(high); high != nil && withHigh {
		ids.To = min(ids.To, storage.After(to))
	} else if high != nil {
		ids.To = min(ids.To, to)
	}
	return ids
}
