// Package harness runs the real couchgate binary for black-box tests.
//
//	func TestUsersAreKeptApart(t *testing.T) {
//		t.Parallel()
//		server := harness.Start(t, "--dev")
//		alice, bob := server.User(t, "alice"), server.User(t, "bob")
//
//		alice.Put(t, "/notes/a", harness.Doc{"text": "hi"}).Want(201)
//		assert.Equal(t, "hi", alice.Get(t, "/notes/a").Want(200).String("text"))
//		bob.Get(t, "/notes/a").Want(404)
//
//		server.Kill()
//		server.Restart() // Same port, same store: alice's client still works.
//		got := harness.Node(t, "pull.mjs", harness.Doc{"url": server.URL, "token": alice.Token})
//		assert.Equal(t, 1, got.Int("docs_written"))
//	}
//
// No TestMain is needed, and everything is stopped and removed when the test
// ends. A data race or a panic in the server fails the test, and a failed test
// prints the end of the server's log.
//
// Each [Start] has a store of its own. [Server.Store] starts a second instance
// on it, and runs other subcommands:
//
//	second := server.Store.Start(t, "--dev")
//	key := server.Store.Run(t, "apikey", "create", "--name", "ci").Want(0).Stdout
//
// Scripts for [Node] lie beside their test and import ../harness/pouch.mjs.
//
// The environment decides what is tested:
//
//	COUCHGATE_TEST_COUCHDB_URL      a CouchDB, with credentials, in place of the embedded store
//	COUCHGATE_TEST_COUCHDB_RELEASE  an installed CouchDB, from which [StartCluster] starts nodes
//	COUCHGATE_TEST_BINARY           a server that is already built; else it is built into bin/
//	COUCHGATE_TEST_PLAIN_BINARY     another, for the tests that do not call [WithRaceDetector]
//	COUCHGATE_TEST_CHROMIUM         the browser, if it is not on the PATH
//	COUCHGATE_TEST_COVER_DIR        where a server that was built with -cover writes its counts
//	COUCHGATE_SOAK=1                run the long tests too
package harness
