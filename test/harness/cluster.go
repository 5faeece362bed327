package harness

import (
	"context"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // The one password hash that every CouchDB 3 knows.
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// ReleaseVariable names the folder of an installed CouchDB: the one that holds bin/couchdb and etc/default.ini.
const ReleaseVariable = "COUCHGATE_TEST_COUCHDB_RELEASE"

// Cluster is one or more joined CouchDB nodes that listen on loopback only.
// They run with the files in deploy/couchdb, so the tests cover the settings that we recommend.
type Cluster struct {
	Nodes []*CouchNode

	// epmd is Erlang's name server. The cluster has its own, because one that a node starts outlives the node.
	epmd *Process
}

// CouchNode is one CouchDB server. It keeps its address and its data across restarts.
type CouchNode struct {
	// URL includes the admin's credentials.
	URL string
	// Process is the latest run.
	*Process

	name    string
	program string
	env     []string
}

// StartCluster starts a CouchDB of the test's own, whose nodes the test may kill or reconfigure.
// It skips the test unless a CouchDB is installed, as it is under make test-couchdb.
func StartCluster(t testing.TB, nodes int) *Cluster {
	t.Helper()
	release := os.Getenv(ReleaseVariable)
	if release == "" {
		t.Skip("needs " + ReleaseVariable + ", which make test-couchdb sets")
	}
	cluster, err := NewCluster(t.Context(), release, t.TempDir(), nodes)
	require.NoError(t, err)
	t.Cleanup(cluster.Stop)
	return cluster
}

// Stores returns one empty deployment, as it is reached through each node.
func (c *Cluster) Stores(t testing.TB) []*Store {
	t.Helper()
	deployment := EmbeddedStore(t)
	deployment.Prefix = newPrefix()
	stores := make([]*Store, len(c.Nodes))
	for i, node := range c.Nodes {
		store := *deployment
		store.CouchDBURL = node.URL
		stores[i] = &store
	}
	return stores
}

// NewCluster starts and joins nodes of the CouchDB installed in release. They keep their files in dir.
func NewCluster(ctx context.Context, release, dir string, nodes int) (_ *Cluster, err error) {
	epmd, _ := filepath.Glob(filepath.Join(release, "erts-*", "bin", "epmd"))
	if len(epmd) == 0 {
		return nil, fmt.Errorf("%s is not an installed CouchDB: it has no erts-*/bin/epmd", release)
	}
	if err := shareOpenFileLimit(); err != nil {
		return nil, err
	}
	settings, err := clusterSettings()
	if err != nil {
		return nil, err
	}
	c, epmdPort := &Cluster{}, freePort()
	if c.epmd, err = startProcess(exec.Command(epmd[0], "-address", "127.0.0.1", "-port", epmdPort)); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			c.Stop()
		}
	}()
	shared := nodeSettings{release: release, local: settings, cookie: rand.Text(), epmdPort: epmdPort, alone: nodes == 1}
	for i := range nodes {
		node, err := newNode(shared, filepath.Join(dir, "node"+strconv.Itoa(i+1)))
		if err == nil {
			err = node.launch()
		}
		if err != nil {
			return nil, err
		}
		c.Nodes = append(c.Nodes, node)
	}
	return c, c.join(ctx)
}

// clusterSettings is the configuration that all nodes share. A session from one node is good on
// another only if they have the same secret and the same hash of the admin's password.
func clusterSettings() (string, error) {
	const iterations = 10
	salt := rand.Text()
	key, err := pbkdf2.Key(sha1.New, adminPassword(), []byte(salt), iterations, sha1.Size)
	// conda-forge's build corrupts a document that repeats a few bytes many times, when it compresses it with snappy.
	const uncompressed = "[couchdb]\nfile_compression = none\n"
	return uncompressed + fmt.Sprintf("[admins]\nadmin = -pbkdf2-%x,%s,%d\n[chttpd_auth]\nsecret = %s\niterations = %[3]d\n[log]\nlevel = error\n",
		key, salt, iterations, rand.Text()), err
}

// nodeSettings is what the nodes of one cluster have in common.
type nodeSettings struct {
	release, cookie, epmdPort string
	// local is the start of each node's local.ini.
	local string
	alone bool
}

func newNode(shared nodeSettings, dir string) (*CouchNode, error) {
	root, err := findRoot()
	if err != nil {
		return nil, err
	}
	port, ini, arguments := freePort(), filepath.Join(dir, "local.ini"), filepath.Join(dir, "vm.args")
	files := []string{filepath.Join(shared.release, "etc", "default.ini"), filepath.Join(root, "deploy", "couchdb", "couchgate.ini")}
	if shared.alone {
		files = append(files, filepath.Join(root, "deploy", "couchdb", "single-node.ini"))
	}
	node := &CouchNode{
		URL:     "http://admin:" + adminPassword() + "@127.0.0.1:" + port,
		name:    filepath.Base(dir) + "@127.0.0.1",
		program: filepath.Join(shared.release, "bin", "couchdb"),
		env: append(os.Environ(), "ERL_EPMD_PORT="+shared.epmdPort, "ERL_CRASH_DUMP_SECONDS=0", "COUCHDB_ARGS_FILE="+arguments,
			"COUCHDB_INI_FILES="+strings.Join(append(files, ini), " ")),
	}
	settings := shared.local + fmt.Sprintf("[chttpd]\nbind_address = 127.0.0.1\nport = %s\n[couchdb]\ndatabase_dir = %s\nview_index_dir = %[2]s\n[smoosh]\nstate_dir = %[2]s\n",
		port, filepath.Join(dir, "data"))
	flags := []string{
		"-name " + node.name, "-setcookie " + shared.cookie, "-start_epmd false", "-kernel inet_dist_use_interface {127,0,0,1}",
		"-kernel prevent_overlapping_partitions false", "-kernel error_logger silent", "-sasl sasl_error_logger false", "+Bd -noinput",
		"+sbwt none +sbwtdcpu none +sbwtdio none", // Idle schedulers would otherwise spin, and take the cores from the tests.
		"+S 1 +SDio 2", // Few threads, since a node shares the cores with the tests and the other nodes.
		"+hms 2586",    // Each request starts several processes, which then seldom have to grow their heaps.
	}
	return node, errors.Join(
		os.MkdirAll(filepath.Join(dir, "data"), 0o700),
		os.WriteFile(ini, []byte(settings), 0o600),
		os.WriteFile(arguments, []byte(strings.Join(flags, "\n")+"\n"), 0o600))
}

// join makes one cluster of the nodes, and creates the system databases.
func (c *Cluster) join(ctx context.Context) error {
	first := c.Nodes[0]
	for _, node := range c.Nodes {
		if err := node.retryUntil(ctx, "GET", "/_up", "ok"); err != nil {
			return err
		}
	}
	for _, node := range c.Nodes[1:] {
		if err := first.retryUntil(ctx, "PUT", "/_node/_local/_nodes/"+node.name, `"ok"`, "conflict"); err != nil {
			return err
		}
	}
	var names []string
	for _, node := range c.Nodes {
		names = append(names, strconv.Quote(node.name))
	}
	joined := fmt.Sprintf(`{"all_nodes":[%s],"cluster_nodes":[%[1]s]}`, strings.Join(names, ","))
	for _, node := range c.Nodes {
		if err := node.retryUntil(ctx, "GET", "/_membership", joined); err != nil {
			return err
		}
	}
	for _, name := range []string{"_users", "_replicator", "_global_changes"} {
		if err := first.retryUntil(ctx, "PUT", "/"+name, `"ok"`, "file_exists"); err != nil {
			return err
		}
	}
	return nil
}

// Stop kills every process of the cluster.
func (c *Cluster) Stop() {
	for _, node := range c.Nodes {
		node.Kill()
	}
	c.epmd.Kill()
}

// Restart starts a killed node again, and waits until it answers.
func (n *CouchNode) Restart(t testing.TB) {
	t.Helper()
	require.NoError(t, n.launch())
	require.NoError(t, n.retryUntil(t.Context(), "GET", "/_up", "ok"))
}

func (n *CouchNode) launch() (err error) {
	cmd := exec.Command(n.program)
	cmd.Env = n.env
	n.Process, err = startProcess(cmd)
	return err
}

// retryUntil repeats a request until the reply contains one of the wanted texts.
func (n *CouchNode) retryUntil(ctx context.Context, method, path string, wanted ...string) error {
	var body any
	if method == http.MethodPut {
		body = Doc{}
	}
	last := "no answer"
	for deadline := time.Now().Add(2 * WaitTimeout); n.Running() && ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		reply, err := NewClient(n.URL).Try(nil, method, path, body)
		if err != nil {
			continue
		}
		last = reply.Text()
		for _, text := range wanted {
			if strings.Contains(last, text) {
				return nil
			}
		}
	}
	return errors.Join(ctx.Err(), fmt.Errorf("CouchDB %s is not ready: %s %s: %s\n%s\n%s", n.name, method, path, last, tail(n.Stdout()), tail(n.Stderr())))
}
