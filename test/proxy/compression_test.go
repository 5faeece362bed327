package proxy_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestRepliesAreCompressedAndStayTheSame(t *testing.T) {
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann")
	text := strings.Repeat("some words ", 300)
	var docs, ids []doc
	for i := range 200 {
		docs, ids = append(docs, doc{"_id": fmt.Sprint(i), "text": text}), append(ids, doc{"id": fmt.Sprint(i)})
	}
	ann.Post(t, "/notes/_bulk_docs", doc{"docs": docs}).Want(201)
	team := ann.Post(t, "/__tenants", doc{"name": "Band", "metadata": doc{"text": text}}).Want(200).String("_id")
	accepting := ann.With("Accept-Encoding", "gzip")

	for path, body := range map[string]any{
		"/notes/1": nil, "/notes/_all_docs?include_docs=true": nil, "/notes/_changes?feed=longpoll&include_docs=true&limit=20": nil,
		"/notes/_bulk_get": doc{"docs": ids}, "/__tenants/" + team: nil,
	} {
		method := "GET"
		if body != nil {
			method = "POST"
		}
		plain, packed := ann.Do(t, method, path, body).Want(200), accepting.Do(t, method, path, body).Want(200)
		require.Equal(t, "gzip", packed.Header.Get("Content-Encoding"), path)
		assert.Contains(t, packed.Header.Values("Vary"), "Accept-Encoding", path)
		assert.Equal(t, plain.Header.Get("ETag"), packed.Header.Get("ETag"), path)
		assert.Less(t, len(packed.Body), len(plain.Body)/4, path)
		unpacked, err := gzip.NewReader(bytes.NewReader(packed.Body))
		require.NoError(t, err, path)
		got, err := io.ReadAll(unpacked)
		require.NoError(t, err, path)
		assert.True(t, bytes.Equal(plain.Body, got), path)
	}
	accepting.With("If-None-Match", accepting.Get(t, "/notes/1").Header.Get("ETag")).Get(t, "/notes/1").Want(304)

	ann.With("Content-Type", "multipart/mixed").Put(t, "/notes/file/f", text).Want(201)
	assert.Equal(t, text, accepting.Get(t, "/notes/file/f").Want(200).Text())
	assert.Equal(t, text[5:2005], accepting.With("Range", "bytes=5-2004").Get(t, "/notes/file/f").Want(206).Text())

	// Heartbeats arrive at once, in a feed that is compressed for its first rows and in one that begins by waiting.
	for since, encoded := range map[string]bool{"0": true, "now": false} {
		r, err := http.NewRequestWithContext(t.Context(), "GET", ann.URL+"/notes/_changes?feed=continuous&heartbeat=20&since="+since, nil)
		require.NoError(t, err)
		r.Header.Set("Authorization", "Bearer "+ann.Token)
		resp, err := (&http.Client{Timeout: harness.WaitTimeout}).Do(r)
		require.NoError(t, err)
		assert.Equal(t, encoded, resp.Uncompressed)
		for lines, beats := bufio.NewScanner(resp.Body), 0; beats < 3; {
			require.True(t, lines.Scan(), "%v", lines.Err())
			if lines.Text() == "" {
				beats++
			}
		}
		require.NoError(t, resp.Body.Close())
	}
}
