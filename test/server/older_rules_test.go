package server_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestOlderRulesDoNotUndoThoseOfARunningInstance(t *testing.T) {
	t.Parallel()
	folder := func(name string) string {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, "notes.yaml"), []byte("create: doc.under == '"+name+"'\n"), 0o600))
		return dir
	}
	olderRules, newerRules := folder("older"), folder("newer")
	older := harness.Start(t, "--dev", "--app", "notes", "--rules", olderRules)
	ann := older.User(t, "ann")
	inForce := func(name string) bool {
		return ann.Post(t, "/notes", harness.Doc{"under": name}).Want(201, 403).Status == 201
	}
	await := func(name string) {
		harness.Until(t, "the "+name+" rules are in force", func() bool { return inForce(name) })
	}
	newer := older.Store.Start(t, "--dev", "--app", "notes", "--rules", newerRules)
	await("newer")

	older.Restart()
	assert.False(t, inForce("older"))
	assert.True(t, inForce("newer"))
	assert.Len(t, older.Logged("newer_rules_stay"), 1)

	t.Log("the operator goes back by restarting once no instance has the newer rules")
	newer.Kill()
	older.Restart()
	assert.True(t, inForce("older"))
	newer.Restart()
	await("newer")

	if harness.Soak() {
		t.Log("an instance that was too slow to answer puts its rules back")
		newer.Signal(syscall.SIGSTOP)
		older.Restart()
		newer.Signal(syscall.SIGCONT)
		await("newer")
	}

	t.Log("or at once with the command, after which the other files are the older ones")
	assert.Contains(t, older.Store.Run(t, "rules", "push", t.TempDir()).Want(1).Stderr, "holds no <app>.yaml")
	older.Store.Run(t, "rules", "push", olderRules).Want(0)
	await("older")
	newer.Restart()
	assert.Len(t, newer.Logged("newer_rules_stay"), 1)
	assert.True(t, inForce("older"))
}
