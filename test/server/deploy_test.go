package server_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"couchgate/test/harness"
)

// startNginx runs deploy/nginx.conf with only its addresses and paths changed.
func startNginx(t *testing.T, server *harness.Server, c certificate) (url, accessLog string) {
	t.Helper()
	nginx, err := exec.LookPath("nginx")
	if err != nil {
		nginx, err = exec.LookPath("/usr/sbin/nginx")
	}
	require.NoError(t, err, "this test needs nginx: run make nginx")
	dir := t.TempDir()
	accessLog = filepath.Join(dir, "access.log")
	var process *harness.Process
	harness.Until(t, "nginx has a port", func() bool {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		require.NoError(t, free.Close())
		url = "https://" + free.Addr().String()

		site := projectFile(t, "deploy/nginx.conf")
		for old, local := range map[string]string{
			"server 127.0.0.1:5985":            "server " + server.Addr,
			"listen 443":                       "listen " + free.Addr().String(),
			"/etc/ssl/couchgate/fullchain.pem": writeFile(t, "cert.pem", c.cert),
			"/etc/ssl/couchgate/privkey.pem":   writeFile(t, "key.pem", c.key),
			"/var/log/nginx/couchgate.log":     accessLog,
		} {
			require.Contains(t, site, old)
			site = strings.ReplaceAll(site, old, local)
		}
		for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
			site += fmt.Sprintf("%s_temp_path %s;\n", kind, dir)
		}
		conf := writeFile(t, "nginx.conf", "daemon off; master_process off; pid nginx.pid; error_log stderr; events {} http {\n"+site+"}")
		process = harness.Spawn(t, exec.Command(nginx, "-p", dir, "-e", "stderr", "-c", conf))
		// It writes its pid once it listens.
		harness.Until(t, "nginx starts", func() bool {
			_, err := os.Stat(filepath.Join(dir, "nginx.pid"))
			return err == nil || !process.Running()
		})
		return process.Running() || !strings.Contains(process.Stderr(), "Address already in use")
	})
	require.True(t, process.Running(), process.Stderr())
	return url, accessLog
}

func TestNginxExampleKeepsFeedsAndEscapes(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server, c := harness.Start(t, "--dev", "--login-attempts", "1"), newCertificate(t)
	url, accessLog := startNginx(t, server, c)

	token := server.User(t, "auth0|a/b").Token
	wantRoundTrip(t, harness.Doc{"url": url + "/t/tenant_auth0%7Ca%2Fb_personal/notes", "token": token, "ca": c.cert})
	wantTenFeedsAndAWriteOnOneConnection(t, url, c)

	// Enterprise providers' tokens list the user's groups, and pass nginx's default limit of 8 KiB.
	client, _ := http2Client(t, url, c)
	long := server.DevToken(t, harness.Doc{"sub": "alice"}) + strings.Repeat("A", 9000)
	assert.Equal(t, "unauthorized", client.WithToken(long).Get(t, "/notes").Want(401).String("error"), "couchgate answers, not nginx")
	client.Get(t, "/health?"+strings.Repeat("a", 9000)).Want(200)

	t.Log("the scheme and the address are what nginx saw, whatever a client says")
	alice := client.WithToken(server.User(t, "alice").Token).With("X-Forwarded-Proto", "http")
	alice.With("Content-Type", "text/plain").Put(t, "/notes/signed/a.txt", "text").Want(201)
	assert.Regexp(t, "^"+url+"/__attachment", alice.Post(t, "/t/alice_personal/notes/_sign", harness.Doc{"id": "signed", "attachment": "a.txt"}).Want(200).String("url"))
	// An address may fail ten times. This header is believed from a proxy, so the direct request stands for the address's real user.
	const victim = "203.0.113.7"
	for i := range 11 {
		client.With("X-Forwarded-For", victim).Post(t, "/login", harness.Doc{"username": fmt.Sprint("guess", i), "password": "wrong"}).Want(400)
	}
	server.Client().With("X-Forwarded-For", victim).Post(t, "/login", harness.Doc{"username": "ann", "password": "wrong"}).Want(400)

	logged, err := os.ReadFile(accessLog)
	require.NoError(t, err)
	assert.Contains(t, string(logged), "/_changes")
	assert.NotContains(t, string(logged), "since=")
}

type composeService struct {
	Environment map[string]string
	Ports       []string
	Volumes     []string
}

func readCompose(t *testing.T, name string) map[string]composeService {
	t.Helper()
	var file struct{ Services map[string]composeService }
	require.NoError(t, yaml.Unmarshal([]byte(projectFile(t, name)), &file))
	return file.Services
}

func TestComposeFilesPublishOnLoopbackAndKeepTheirData(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for _, name := range []string{"docker-compose.yml", "deploy/docker-compose.yml"} {
		services := readCompose(t, name)
		require.NotEmpty(t, services["couchgate"].Ports)
		for _, service := range services {
			for _, port := range service.Ports {
				assert.Regexp(t, `^127\.0\.0\.1:`, port, name)
			}
		}
		assert.Contains(t, services["couchdb"].Volumes, "couchdb-data:/opt/couchdb/data")
		assert.Contains(t, services["couchdb"].Volumes, "couchdb-config:/opt/couchdb/etc/local.d")
		assert.Equal(t, services["couchdb"].Environment["COUCHDB_PASSWORD"], services["couchgate"].Environment["COUCHGATE_COUCHDB_PASSWORD"])
	}
	assert.Regexp(t, `^\$\{\w+:\?`, readCompose(t, "deploy/docker-compose.yml")["couchdb"].Environment["COUCHDB_PASSWORD"], "no default secret")
	assert.Contains(t, readCompose(t, "deploy/docker-compose.yml")["couchgate"].Volumes, "couchgate-tmp:/tmp", "its root is read-only")
	assert.NotRegexp(t, `(?m)^\w+=.`, projectFile(t, "deploy/.env.example"))
}

// A misspelt variable would be ignored without a word.
func TestDeploymentFilesNameRealSettings(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	help := harness.EmbeddedStore(t).Run(t, "serve", "--help").Want(0).Stdout
	for _, name := range []string{"docker-compose.yml", "deploy/docker-compose.yml", "deploy/Dockerfile", "deploy/.env.example"} {
		variables := regexp.MustCompile(`COUCHGATE_(\w+)`).FindAllStringSubmatch(projectFile(t, name), -1)
		require.NotEmpty(t, variables)
		for _, variable := range variables {
			assert.Regexp(t, ` --`+strings.ToLower(strings.ReplaceAll(variable[1], "_", "-"))+`[= ]`, help, name)
		}
	}
}

func TestExampleSettingsFileStartsAServer(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	server := harness.Start(t, "--config", filepath.Join(harness.Root(t), "deploy/couchgate.yaml"),
		"--metrics-listen=", "--jwt-secret", "so that the example's issuer is never contacted")
	preflight(t, server.Client(), "https://notes.example.com").Want(204)
	server.Client().Get(t, "/notes").Want(401)
}
