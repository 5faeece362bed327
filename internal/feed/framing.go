package feed

import "net/http"

// The bytes around rows are CouchDB's own, because some clients split on them.

var (
	null           = []byte("null")
	newline        = []byte("\n")
	resultsOpening = []byte("{\"results\":[\n")
	heartbeatEvent = []byte("event: heartbeat\ndata: \n\n")
)

// Every open feed shares these values, so none may be changed in place. One URL is
// another database to each tenant, so a reply is private where CouchDB's is not.
var (
	jsonHeaders = http.Header{
		"Content-Type":           {"application/json"},
		"Cache-Control":          {"private, must-revalidate, max-age=0"},
		"X-Accel-Buffering":      {"no"},
		"X-Content-Type-Options": {"nosniff"},
	}
	eventHeaders = http.Header{
		"Content-Type":           {"text/event-stream"},
		"Cache-Control":          {"private, no-cache"},
		"X-Accel-Buffering":      {"no"},
		"X-Content-Type-Options": {"nosniff"},
	}
)

func setHeaders(header http.Header, k Kind) {
	from := jsonHeaders
	if k == EventSource {
		from = eventHeaders
	}
	for name, values := range from {
		header[name] = values
	}
}

// isList reports whether the feed is one JSON object, which ends with its first rows.
func (k Kind) isList() bool { return k == Normal || k == Longpoll }

func (k Kind) opening() []byte {
	if k.isList() {
		return resultsOpening
	}
	return nil
}

func (k Kind) heartbeat() []byte {
	if k == EventSource {
		return heartbeatEvent
	}
	return newline
}

func (k Kind) openRow(out []byte, first bool) []byte {
	switch {
	case k == EventSource:
		return append(out, "data: "...)
	case k.isList() && !first:
		return append(out, ",\r\n"...)
	}
	return out
}

func (k Kind) closeRow(out, seq []byte) []byte {
	switch k {
	case EventSource:
		out = append(append(out, "\nid: "...), orNull(seq)...)
		return append(out, "\n\n"...)
	case Continuous:
		return append(out, '\n')
	default:
		return out
	}
}

func (k Kind) closing(at position) []byte {
	if k == EventSource {
		return nil
	}
	lead := "{"
	if k.isList() {
		lead = "\n],\n"
	}
	out := make([]byte, 0, len(at.seq)+len(at.pending)+40)
	out = append(append(append(out, lead...), `"last_seq":`...), at.seq...)
	out = append(append(out, `,"pending":`...), orNull(at.pending)...)
	return append(out, "}\n"...)
}

func orNull(value []byte) []byte {
	if len(value) == 0 {
		return null
	}
	return value
}
