package rules_test

import (
	"encoding/json"
	"net/url"
	"strings"
)

// A request is a method, a path below the database, and perhaps a body. Its capitals are filled in for each try.

var designDocument = revision("_design/app", doc{
	"views": doc{
		"hours": doc{"map": "function (doc) { emit([doc.status, doc.hours], doc.hours); }", "reduce": "_stats"},
		"texts": doc{"map": "function (doc) { emit(doc.text, doc.has_attachments ? 1 : 0); }", "reduce": "function (keys, values) { return sum(values); }"},
		"links": doc{"map": "function (doc) { if (doc.hours > 2) emit(doc._id, {_id: doc.link}); }"},
		"files": doc{"map": "function (doc) { if (doc._attachments || doc._conflicts) emit(doc._id, [doc._attachments || 0, doc._conflicts || 0]); }"},
	},
	"filters": doc{
		"status":    "function (doc, req) { return doc.status === req.query.status; }",
		"conflicts": "function (doc) { return !!doc._conflicts; }",
	},
	"_attachments": doc{"logo": inline("image/png", "a logo")},
}, "1-d")

var documentRequests = []string{
	"GET /ID", "HEAD /ID", "GET /ID?revs=true&attachments=true", "GET /ID?conflicts=true&deleted_conflicts=true&att_encoding_info=true", "GET /ID?meta=true",
	"GET /ID?rev=REV", "GET /ID?rev=REV&revs=true&attachments=true", "GET /ID?rev=REV&conflicts=true&deleted_conflicts=true", "GET /ID?deleted=true", `GET /ID?atts_since=["REV"]&conflicts=true`,
	"GET /ID?open_revs=all&revs=true", `GET /ID?open_revs=["REV","9-none"]&attachments=true`, `GET /ID?open_revs=["REV"]&latest=true&revs=true`,
	"GET /ID/dir/f", "GET /ID/dir%2Ff?rev=REV",
	`POST /_bulk_get?revs=true&attachments=true {"docs":[{"id":"ID","rev":"REV"},{"id":"none"}]}`,
	`POST /_bulk_get?latest=true {"docs":[{"id":"ID","rev":"REV"}]}`, `POST /_bulk_get {"docs":[{"id":"ID"}]}`,
	`POST /_revs_diff {"ID":["REV"]}`, `POST /_revs_diff {"ID":["9-none"]}`, `POST /_missing_revs {"ID":["REV"]}`,
}

var listRequests = []string{
	"GET ", "HEAD ", "GET /_revs_limit", "POST /_ensure_full_commit {}", "GET /_local/none", "GET /_index",
	"GET /_design/app?revs=true", "GET /_design/app/logo", "GET /_design/none", `GET /_design/app?open_revs=all`,
	"GET /_all_docs", "HEAD /_all_docs", "GET /_all_docs?include_docs=true&conflicts=true&attachments=true&update_seq=true",
	`GET /_all_docs?startkey="ID"&limit=4&skip=1`, `GET /_all_docs?descending=true&start_key="ID"&limit=3&include_docs=true&att_encoding_info=true`,
	`GET /_all_docs?endkey="ID"&inclusive_end=false`, `GET /_all_docs?key="ID"`, "GET /_all_docs?limit=0", `GET /_all_docs?keys=["ID","none"]`,
	`POST /_all_docs?include_docs=true&conflicts=true {"keys":ALL}`, `POST /_all_docs?descending=true&skip=2&limit=5 {"keys":ALL}`,
	`POST /_all_docs?limit=2 {"limit":3,"include_docs":true}`, `POST /_all_docs {"keys":[]}`,
	`POST /_all_docs/queries?limit=1 {"queries":[{"limit":2,"skip":1},{"keys":["ID"],"include_docs":true}]}`,
	"GET /_design_docs?include_docs=true", `POST /_design_docs {"keys":["_design/app"]}`, `POST /_design_docs/queries {"queries":[{"descending":true,"limit":1}]}`,
	"GET /_changes", "GET /_changes?style=all_docs&include_docs=true&conflicts=true&attachments=true", "GET /_changes?descending=true", "GET /_changes?since=now",
	"GET /_changes?feed=longpoll&include_docs=true&att_encoding_info=true", "GET /_changes?feed=continuous&timeout=1&style=all_docs",
	`POST /_changes?filter=_doc_ids {"doc_ids":["ID","project1","none"]}`, `GET /_changes?filter=_doc_ids&doc_ids=["ID"]`, "GET /_changes?filter=_design",
	`POST /_changes?filter=_selector&include_docs=true {"selector":{"hours":{"$gt":3}}}`, `POST /_changes?filter=_selector&style=all_docs {"selector":{"status":"open"}}`,
	`POST /_changes?filter=_selector&conflicts=true {"selector":{"_conflicts":{"$exists":true}}}`,
	"GET /_changes?filter=app/status&status=open&style=all_docs", "GET /_changes?filter=app/conflicts&conflicts=true", "GET /_changes?filter=_view&view=app/links",
	// Mistakes.
	"GET /project1?rev=x", "GET /project1?open_revs=x", "GET /_all_docs?limit=x", "GET /_all_docs?startkey=x", `GET /_all_docs?startkey="z"&endkey="a"`,
	`POST /_all_docs {"keys":1}`, "POST /_bulk_get {}", "GET /_changes?filter=app/none", "GET /_changes?filter=_doc_ids", "POST /_changes?filter=_selector {}",
}

var queryRequests = []string{
	"GET /_design/app/_view/hours", "GET /_design/app/_view/hours?group_level=1", `GET /_design/app/_view/hours?reduce=false&startkey=["open",3]&limit=4&include_docs=true&conflicts=true`,
	"GET /_design/app/_view/texts?group=true", `GET /_design/app/_view/texts?key="see%20_attachments"`, `POST /_design/app/_view/texts?group=true {"keys":["my_attachments","see _attachments"]}`,
	"GET /_design/app/_view/links?include_docs=true", "GET /_design/app/_view/files?include_docs=true&attachments=true&descending=true",
	"GET /_design/app/_view/files?include_docs=true&att_encoding_info=true",
	`POST /_design/app/_view/links/queries {"queries":[{"keys":ALL},{"limit":2,"include_docs":true}]}`, "GET /_design/app/_view/none", "GET /_design/app/_info",
	`POST /_find {"selector":{},"limit":99,"conflicts":true}`, `POST /_find {"selector":{"hours":{"$gt":2}},"sort":[{"hours":"desc"}],"skip":1,"limit":5,"execution_stats":true}`,
	`POST /_find {"selector":{"_attachments":{"$exists":true}},"fields":["_id","_attachments"]}`, `POST /_find {"selector":{"has_attachments":true}}`,
	`POST /_find {"selector":{"text":{"$in":["my_attachments","see _attachments"]}},"fields":["_id","text"]}`, `POST /_find {"selector":{"_id":"ID"}}`,
	`POST /_find {"selector":1}`, `POST /_explain {"selector":{"hours":3}}`,
}

// writeRequests run in order. REV is what the last of them answered.
var writeRequests = []string{
	"PUT /_local/note {}", "GET /_local/note", "DELETE /_local/note?rev=REV", "PUT /new MINE", "PUT /new MINE", "PUT /new?rev=REV MINE", "PUT /new/f?rev=REV {}", "GET /new/f",
	"DELETE /new/f?rev=REV", "COPY /new", "DELETE /copy?rev=REV", "GET /copy", `POST /_bulk_docs {"docs":[{"_id":"new"}]}`, `POST  {"_id":"new"}`, "PUT /_design/mine {}", "PUT /_design/app/f {}",
	`POST /_index {"index":{"fields":["text"]},"ddoc":"text","name":"text"}`, "DELETE /_index/_design/text/json/text", "POST /_view_cleanup {}", "POST /_compact {}",
}

// fill returns a request's parts, for one revision of one document.
func (w *world) fill(request, id, rev string) (method, path, body string) {
	parts := append(strings.SplitN(request, " ", 3), "")
	all, _ := json.Marshal(w.ids)
	mine := `{"type":"project","assignee":"user_ann","group":"none","status":"open"}`
	return parts[0], strings.NewReplacer("ID", url.PathEscape(id), "REV", rev, `"`, "%22").Replace(parts[1]),
		strings.NewReplacer("ID", id, "REV", rev, "ALL", string(all), "MINE", mine).Replace(parts[2])
}
