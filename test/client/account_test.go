package client_test

import (
	"testing"

	"couchgate/test/harness"
)

func TestAPasswordUserStaysSignedIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	runScript(t, "account.mjs", doc{}, "--dev", "--app", "jobs", "--admin-sub", "root")
}

func TestASyncNeverSignsUpAnErasedUser(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	runScript(t, "erased.mjs", doc{}, "--dev", "--app", "jobs", "--admin-sub", "root", "--self-erase", "3s")
}
