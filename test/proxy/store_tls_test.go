package proxy_test

import (
	"encoding/pem"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func TestDocumentsOfAnySizeAreReadFromAStoreBehindTLSThatClosesItsConnections(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux reads SSL_CERT_FILE")
	}
	t.Parallel()
	store := *tap.Start(t).Store
	plain, err := url.Parse(store.CouchDBURL)
	require.NoError(t, err)
	front := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: plain.Host}))
	t.Cleanup(front.Close)
	authority := filepath.Join(t.TempDir(), "ca.pem")
	require.NoError(t, os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600))
	store.CouchDBURL = (&url.URL{Scheme: "https", User: plain.User, Host: front.Listener.Addr().String()}).String()
	ann := store.WithEnv("SSL_CERT_FILE="+authority).Start(t, "--dev").User(t, "ann")

	texts := map[string]string{"small": "x", "large": strings.Repeat("words ", 300_000)}
	for id, text := range texts {
		ann.Put(t, "/notes/"+id, harness.Doc{"text": text}).Want(201)
	}
	for range 2 {
		for id, text := range texts {
			assert.Len(t, ann.Get(t, "/notes/"+id).Want(200).String("text"), len(text))
		}
		ann.Get(t, "/notes/missing").Want(404)
		front.CloseClientConnections()
	}
}
