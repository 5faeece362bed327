package strictjson

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
)

func nesting(data []byte) (deepest int) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	for level := 0; ; deepest = max(deepest, level) {
		switch token, err := decoder.Token(); {
		case err != nil:
			return deepest
		case token == json.Delim('{') || token == json.Delim('['):
			level++
		case token == json.Delim('}') || token == json.Delim(']'):
			level--
		}
	}
}

func FuzzABodyIsTakenOrIsTheClientsFault(f *testing.F) {
	for _, seed := range []string{`{"name":"[\"[","life":"1h"}`, `{"list":[[[[]]]]}`, `{"life":1e308}`, "\xef\xbb\xbf{}", `{"NAME":""}`, "\x1f\x8b\x08"} {
		f.Add([]byte(seed), false)
		f.Add([]byte(seed), true)
	}
	f.Fuzz(func(t *testing.T, data []byte, zipped bool) {
		if json.Valid(data) {
			assert.Equal(t, nesting(data), Depth(data))
		}
		request := httptest.NewRequest("POST", "/", bytes.NewReader(data))
		if zipped {
			request.Header.Set("Content-Encoding", "gzip")
		}
		var body struct {
			Name string   `json:"name"`
			List []any    `json:"list"`
			Life Duration `json:"life"`
		}
		if err := (Limits{Size: 256, Depth: 4}).Bind(request, &body); err != nil {
			assert.Contains(t, []int{400, 413}, apierr.From(err).Status)
		}
	})
}

func TestAScannedBodyIsRefusedWithItsCause(t *testing.T) {
	for body, want := range map[string]string{
		"\xef\xbb\xbf{\"a\":1} ":       "",
		`{"a":[1,`:                     "the body is not valid JSON: it ends early",
		`{"a":1} x`:                    "the body is not valid JSON",
		"{\"a\n\":1}":                  "the body is not valid JSON",
		`{"a":"far beyond the limit"}`: "the request body is larger than 16 bytes (--max-request-size)",
	} {
		request := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		request.ContentLength = -1
		_, err := Scan(request, 16, func(s *jsonscan.Scanner) { s.Object(func(string) { s.Skip() }) })
		if want == "" {
			assert.NoError(t, err)
		} else if assert.Error(t, err, body) {
			assert.Equal(t, want, apierr.From(err).Reason)
		}
	}
}
