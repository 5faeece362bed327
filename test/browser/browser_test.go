// Package browser_test drives the demo and the console in real Chromium.
package browser_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

func TestTwoWindowsGoThroughTheDemo(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "checklist", "--base-path", "/below/here")
	script := harness.StartNode(t, "demo.mjs", harness.Doc{"chromium": harness.Chromium(t), "url": server.URL, "database": "checklist"})

	// The script reports each stage, so that a failure shows how far it came.
	runUntil := func(last string) {
		for stage := ""; stage != last; {
			stage = script.Receive().String("")
			t.Log(stage)
		}
	}
	runUntil("stop")
	server.Stop()
	script.Send(nil)
	require.Equal(t, "start", script.Receive().String(""))
	server.Restart()
	script.Send(nil)
	runUntil("left")

	assert.JSONEq(t, `{"Owner's Workspace": ["Private"], "Trip": ["Tent", "Map", "Stove"]}`, script.Result().Text())
}

func TestTheConsoleSaysWhyItKeepsSomeoneOut(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--clock-skew", "0s")
	withoutAPI := harness.Start(t, "--issuer", issuer.Start(t).URL)
	expired := server.DevToken(t, harness.Doc{"sub": "late", "admin": true, "ttl": 1})
	harness.Until(t, "the token expires", func() bool {
		return server.Client().WithToken(expired).Get(t, "/__tenants").Status == http.StatusUnauthorized
	})
	harness.Node(t, "sign-in.mjs", harness.Doc{
		"chromium": harness.Chromium(t), "url": server.URL, "withoutApi": withoutAPI.URL, "expired": expired,
	})
}

func TestAPageOnAnotherOriginSyncs(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	allowed, stranger := otherOrigin(t), otherOrigin(t)
	server := harness.Start(t, "--users-api", "--app", "notes", "--cors-origin", allowed)
	token := strings.TrimSpace(server.Store.Run(t, "token", "--sub", "reader").Want(0).Stdout)
	user := server.Client().WithToken(token)
	user.With("Content-Type", "text/plain").Put(t, "/notes/from-server/b.txt", "down").Want(201)

	got := harness.Node(t, "cors.mjs", harness.Doc{
		"chromium": harness.Chromium(t), "url": server.URL, "token": token, "allowed": allowed, "stranger": stranger,
	})

	assert.Equal(t, "Failed to fetch", got.String("refused.error"))
	assert.Equal(t, "down", got.String("allowed.text"))
	assert.Equal(t, "up", user.Get(t, "/notes/from%2Fpage/a.txt").Want(200).Text())
}

// otherOrigin serves the examples, and an empty page at /blank.
func otherOrigin(t *testing.T) string {
	t.Helper()
	pages := http.NewServeMux()
	pages.Handle("/", http.FileServer(http.Dir(filepath.Join(harness.Root(t), "examples"))))
	pages.HandleFunc("/blank", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<!doctype html>") })
	server := httptest.NewServer(pages)
	t.Cleanup(server.Close)
	return server.URL
}
