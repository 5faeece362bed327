package tokens

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestCommandsSayWhenTheyCreateAStore(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const notice = "Creating a new store"
	for _, command := range [][]string{{"token", "--sub", "ann"}, {"apikey", "create", "--name", "ci"}} {
		absent, empty := harness.EmbeddedStore(t), harness.EmbeddedStore(t)
		require.NoError(t, os.Mkdir(empty.DataDir, 0o700))
		for _, store := range []*harness.Store{absent, empty} {
			assert.Contains(t, store.Run(t, command...).Want(0).Stderr, notice)
			assert.NotContains(t, store.Run(t, command...).Want(0).Stderr, notice)
		}
	}
}

func TestListingOrRevokingKeysCreatesNoDeployment(t *testing.T) {
	t.Parallel()
	store := harness.NewStore(t)
	for _, command := range [][]string{{"apikey", "list"}, {"apikey", "revoke", "ci"}} {
		assert.Contains(t, store.Run(t, command...).Want(1).Stderr, "there is no deployment")
	}
	assert.NoDirExists(t, store.DataDir)

	store.Run(t, "apikey", "create", "--name", "ci").Want(0)
	for range 2 {
		assert.Contains(t, store.Run(t, "apikey", "list", "--db-prefix", store.Prefix+"x").Want(1).Stderr, "--db-prefix")
	}
}

func TestCommandsRefuseValuesThatWouldBeIgnored(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	for want, command := range map[string][]string{
		"--permission: the value is empty": {"apikey", "create", "--name", "ci", "--permission", ""},
		"--name":                           {"apikey", "create", "--name", " "},
		"--email":                          {"token", "--sub", "ann", "--email", "Ann <ann@example.com>"},
		"--sub is empty":                   {"token", "--sub", ""},
	} {
		refused := store.Run(t, command...)
		assert.Equal(t, 2, refused.Code, want)
		assert.Contains(t, refused.Stderr, want)
		assert.Empty(t, refused.Stdout)
	}
	assert.NoDirExists(t, store.DataDir)
}
