package tokens

import (
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestAPrivateCertificateAuthorityIsTrustedThroughSSLCertFile(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("the manual promises this on Linux only")
	}
	provider := quickIssuer(t)
	secure := httptest.NewTLSServer(provider)
	defer secure.Close()
	authority := filepath.Join(t.TempDir(), "ca.pem")
	require.NoError(t, os.WriteFile(authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))

	flags, token := []string{"--issuer", provider.URL, "--jwks-url", secure.URL + "/keys"}, provider.Token("ann", nil)
	me(t, harness.Start(t, flags...), token).Want(503)
	me(t, harness.NewStore(t).WithEnv("SSL_CERT_FILE="+authority).Start(t, flags...), token).Want(200)
}
