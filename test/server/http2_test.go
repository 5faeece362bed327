package server_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// certificate is self-signed, for 127.0.0.1.
type certificate struct{ cert, key string }

func newCertificate(t *testing.T) certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	return certificate{
		cert: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		key:  string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
	}
}

// http2Client speaks nothing but HTTP/2, trusts only c, and counts its connections.
func http2Client(t *testing.T, url string, c certificate) (*harness.Client, *atomic.Int32) {
	t.Helper()
	dials := new(atomic.Int32)
	transport := &http.Transport{
		Protocols:       new(http.Protocols),
		TLSClientConfig: &tls.Config{RootCAs: x509.NewCertPool()},
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
	}
	transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(c.cert))
	transport.Protocols.SetHTTP2(true)
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	client := harness.NewClient(url)
	client.HTTP = &http.Client{Transport: transport, Timeout: harness.WaitTimeout}
	return client, dials
}

func wantTenFeedsAndAWriteOnOneConnection(t *testing.T, url string, c certificate) {
	t.Helper()
	client, dials := http2Client(t, url, c)
	client = client.WithToken(client.Post(t, "/__dev/token", harness.Doc{"sub": "alice"}).Want(200).String("token"))
	var feeds []*http.Response
	for i := range 10 {
		feed := client.Open(t, "GET", fmt.Sprintf("/db%d/_changes?feed=continuous&heartbeat=50", i%2), nil)
		require.Equal(t, []int{200, 2}, []int{feed.StatusCode, feed.ProtoMajor})
		feeds = append(feeds, feed)
	}
	client.Put(t, "/db0/news", "{}").Want(201)
	client.Put(t, "/db1/news", "{}").Want(201)
	for _, feed := range feeds {
		assert.Contains(t, nextRow(t, feed), `"news"`)
	}
	assert.EqualValues(t, 1, dials.Load())
}

// wantWriteToOutliveShutdown stops the server in the middle of an upload.
func wantWriteToOutliveShutdown(t *testing.T, server *harness.Server, c certificate) {
	t.Helper()
	client, _ := http2Client(t, server.URL, c)
	client = client.WithToken(client.Post(t, "/__dev/token", harness.Doc{"sub": "alice"}).Want(200).String("token"))
	body, upload := io.Pipe()
	go func() {
		defer upload.Close()
		_, _ = upload.Write([]byte("{"))
		// Streams of a connection arrive in order, so after this answer the server has the upload.
		_, _ = client.Try(t, "GET", "/health", nil)
		server.Signal(syscall.SIGTERM)
		for server.Running() && t.Context().Err() == nil {
			if _, err := client.Try(t, "GET", "/health", nil); err != nil {
				break // The shutdown has reached the connection.
			}
		}
		_, _ = upload.Write([]byte("}"))
	}()
	client.Put(t, "/db0/late", body).Want(201)
	server.Wait(t).Want(0)
}

func TestCleartextHTTP2(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--dev", "--shutdown-timeout", "10m")
	wantTenFeedsAndAWriteOnOneConnection(t, server.URL, certificate{})
	wantWriteToOutliveShutdown(t, server, certificate{})
}

func TestTLSServesHTTP2AndFollowsARenewal(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	first, renewed := newCertificate(t), newCertificate(t)
	certFile, keyFile := writeFile(t, "cert.pem", first.cert), writeFile(t, "key.pem", first.key)
	server := harness.Start(t, "--dev", "--tls-cert", certFile, "--tls-key", keyFile, "--shutdown-timeout", "10m")
	wantTenFeedsAndAWriteOnOneConnection(t, server.URL, first)

	require.NoError(t, os.WriteFile(certFile, []byte(renewed.cert), 0o600))
	client, _ := http2Client(t, server.URL, first)
	client.Get(t, "/health").Want(200)
	mismatched := server.Store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0", "--tls-cert", certFile, "--tls-key", keyFile).Want(1)
	assert.Contains(t, mismatched.Stderr, "--tls-cert and --tls-key: ")

	require.NoError(t, os.WriteFile(keyFile, []byte(renewed.key), 0o600))
	wantWriteToOutliveShutdown(t, server, renewed)
}
