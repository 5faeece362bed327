package data

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

// bothWays runs a test from the store under test to an embedded one, and on CouchDB the other way too.
func bothWays(t *testing.T, test func(t *testing.T, from, to *harness.Store)) {
	t.Run("to the embedded store", func(t *testing.T) { test(t, harness.NewStore(t), harness.EmbeddedStore(t)) })
	if harness.CouchDBURL() != "" {
		t.Run("to CouchDB", func(t *testing.T) { test(t, harness.EmbeddedStore(t), harness.NewStore(t)) })
	}
}

func newArchivePath(t *testing.T) string { return filepath.Join(t.TempDir(), "archive.tar.gz") }

func saved(t *testing.T, content []byte) string {
	t.Helper()
	path := newArchivePath(t)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func unzipped(t *testing.T, archive []byte) []byte {
	t.Helper()
	reader, err := gzip.NewReader(bytes.NewReader(archive))
	require.NoError(t, err)
	content, err := io.ReadAll(reader)
	require.NoError(t, err)
	return content
}

// push stores revisions as a device does.
func push(t *testing.T, user *harness.Client, db string, revisions ...doc) {
	t.Helper()
	// Without a revpos, CouchDB stores 0 and the embedded store the generation.
	for _, revision := range revisions {
		attachments, _ := revision["_attachments"].(doc)
		for _, a := range attachments {
			a.(doc)["revpos"] = revision["_revisions"].(doc)["start"]
		}
	}
	require.JSONEq(t, `[]`, user.Post(t, db+"/_bulk_docs", doc{"docs": revisions, "new_edits": false}).Want(201).Text())
}

// pushOddRevisions fills a database with what is hard to copy.
func pushOddRevisions(t *testing.T, user *harness.Client, db string) {
	t.Helper()
	push(t, user, db,
		revision("edited", "abcde", doc{"text": "<a&b>\n", "n": 1.5}),
		revision("conflict", "ab", doc{"_attachments": doc{"loser.png": attachment("image/png", "\x00\xff\r\n--")}}),
		revision("conflict", "axy", doc{"side": 2}),
		revision("conflict", "az", doc{"_deleted": true}),
		revision("deleted", "ab", doc{"_deleted": true, "why": "kept"}),
		revision(oddID, "a", doc{"_attachments": doc{
			"z/text é\\..txt": attachment("text/plain", strings.Repeat("CouchDB compresses this. ", 100)),
			"database.json":   attachment("application/octet-stream", "{}"), "empty": attachment("image/png", ""),
		}}))
}

func TestAnExportedTenantIsRestoredInTheOtherStoreAndItsDevicesCarryOn(t *testing.T) {
	t.Parallel()
	provider := issuer.Start(t)
	bothWays(t, func(t *testing.T, from, to *harness.Store) {
		server := from.Start(t, "--issuer", provider.URL, "--app", "notes,plain", "--self-service", "own/*", "--admin-sub", "root")
		signIn := func(sub string) *harness.Client {
			user := server.Client().WithToken(provider.Token(sub, doc{"name": "Name of " + sub, "email": sub + "@example.com", "email_verified": true}))
			user.Post(t, "/__bootstrap", nil).Want(200)
			return user
		}
		ann, bob, root := signIn("ann"), signIn("bob"), signIn("root")
		d := newDevices(t, ann)
		band, own := "/__tenants/"+d.team, "/t/"+d.team+"/own%2Fdb"
		ann.Put(t, band, doc{"metadata": doc{"genre": "r&b"}}).Want(200)
		root.Put(t, band+"/members/bob", doc{"role": "viewer", "groups": []string{"north"}}).Want(200)
		ann.Put(t, own, nil).Want(201)
		ann.Put(t, own+"/_design/strict", doc{"validate_doc_update": "function (doc) { if (doc.old) throw({forbidden: 'too old'}); }", "n": 1}).Want(201)
		ann.Delete(t, own+"/_design/strict?rev="+ann.Get(t, own+"/_design/strict").String("_rev")).Want(200)
		ann.Put(t, own+"/older-than-the-function", doc{"old": true, "_attachments": doc{"a": attachment("image/png", "a")}}).Want(201)
		ann.Put(t, own+"/_design/strict", doc{"validate_doc_update": "function (doc) { if (doc.old) throw({forbidden: 'too old'}); }"}).Want(201)
		pushOddRevisions(t, ann, own)
		d.do("write", doc{"id": "old"})
		d.sync(t)
		want := map[string]map[string]string{own: leaves(t, ann, own), d.notes(): leaves(t, ann, d.notes()), "/plain": leaves(t, ann, "/plain")}

		download := ann.Get(t, band+"/export").Want(200)
		assert.Regexp(t, `^attachment; filename=[\w-]+\.tar\.gz$`, download.Header.Get("Content-Disposition"))
		assert.NotContains(t, string(unzipped(t, download.Body)), "bob@example.com", "an owner does not see addresses")
		assert.Contains(t, server.Log(), `"action":"tenant_exported","actor":"user_ann","tenant":"`+d.team)
		personal := newArchivePath(t)
		assert.Contains(t, from.Run(t, "export", "ann_personal", personal).Want(0).Stderr, "3 of 3 documents")
		d.do("write", doc{"id": "ahead"})
		d.sync(t)

		assert.Contains(t, to.Run(t, "import", personal).Want(0).Stderr, "action=tenant_imported")
		team := saved(t, download.Body)
		assert.Contains(t, to.Run(t, "import", team).Want(0).Stdout, "Databases: 2. Documents: 9 (11 leaf revisions).")
		assert.NotContains(t, to.Run(t, "import", team).Want(0).Stdout, "differ from the archive")
		server.Store = to
		server.Restart()

		for db, leavesBefore := range want {
			assert.Equal(t, leavesBefore, leaves(t, ann, db), db)
		}
		assert.Equal(t, map[string]string{"tenant_ann_personal": "owner", d.team: "owner"}, roles(t, ann))
		assert.True(t, ann.Get(t, "/__tenants/ann_personal").Bool("metadata.isPersonal"))
		assert.Equal(t, "ann@example.com", ann.Get(t, "/__users/me").String("email"))
		assert.Equal(t, "r&b", bob.Get(t, band).Want(200).String("metadata.genre"))
		member := bob.Get(t, band+"/members").Want(200).Items("")[1]
		assert.Equal(t, []any{"Name of bob", "viewer", []string{"north"}}, []any{member.String("name"), member.String("role"), member.Strings("groups")})

		ann.Put(t, d.notes()+"/new", doc{}).Want(201)
		d.do("offerTables", doc{})
		d.sync(t)
		assert.Equal(t, []string{"ahead-both", "ahead-source", "ahead-target", "new", "old-both", "old-source", "old-target"}, d.idsOnServer(t))
	})
}

// repacked returns an unzipped archive with its entries changed.
func repacked(t *testing.T, plain []byte, change func(name string, content []byte) []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	reader, writer := tar.NewReader(bytes.NewReader(plain)), tar.NewWriter(&out)
	for header, err := reader.Next(); err == nil; header, err = reader.Next() {
		require.True(t, filepath.IsLocal(header.Name), "%q is not safe to unpack", header.Name)
		content, err := io.ReadAll(reader)
		require.NoError(t, err)
		if content = change(header.Name, content); content != nil {
			header.Size = int64(len(content))
			require.NoError(t, writer.WriteHeader(header))
			_, err = writer.Write(content)
			require.NoError(t, err)
		}
	}
	require.NoError(t, writer.Close())
	return out.Bytes()
}

func TestADamagedArchiveIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	ann := harness.Start(t, "--dev").User(t, "ann")
	pushOddRevisions(t, ann, "/notes")
	whole := ann.Get(t, "/__tenants/ann_personal/export").Want(200).Body
	plain := unzipped(t, whole)
	flipped := func(at int) []byte { changed := slices.Clone(whole); changed[at] ^= 1; return changed }
	replaced := func(old, by string) []byte {
		require.Contains(t, string(plain), old)
		return repacked(t, plain, func(_ string, content []byte) []byte { return []byte(strings.ReplaceAll(string(content), old, by)) })
	}
	without := func(suffix string) []byte {
		return repacked(t, plain, func(name string, content []byte) []byte {
			if strings.HasSuffix(name, suffix) {
				return nil
			}
			return content
		})
	}
	target := harness.EmbeddedStore(t)
	for name, c := range map[string]struct {
		content []byte
		says    string
	}{
		"empty":                    {nil, "not an archive"},
		"an error that was saved":  {[]byte(`{"error":"unauthorized"}`), "not an archive"},
		"cut in half":              {whole[:len(whole)/2], "cut short"},
		"without its last byte":    {whole[:len(whole)-1], "cut short"},
		"a bit flipped":            {flipped(len(whole) / 2), "damaged"},
		"a bit flipped in the sum": {flipped(len(whole) - 6), "damaged"},
		"twice in one file":        {slices.Concat(whole, whole), "after its end"},
		"a document edited":        {replaced(`"kept"`, `"lost"`), "checksum"},
		"a member edited":          {replaced("user_ann", "user_eve"), "checksum"},
		"a batch missing":          {without(".jsonl"), "checksum"},
		"an attachment missing":    {without("loser.png"), "not the attachment"},
		"the end missing":          {without("end.json"), "cut short"},
		"of a later format":        {replaced(`{"format":1`, `{"format":2`), "run a newer couchgate"},
	} {
		result := target.Run(t, "import", saved(t, c.content)).Want(1)
		assert.Contains(t, result.Stderr, c.says, name)
		assert.Contains(t, result.Stderr, "nothing was written", name)
	}
	assert.Contains(t, target.Run(t, "import", t.TempDir()).Want(1).Stderr, "is a folder")
	assert.Contains(t, target.Run(t, "import", "--dry-run", saved(t, whole)).Want(0).Stdout, "the archive is whole")
	assert.NoDirExists(t, target.DataDir)

	// Some browsers unzip a download.
	target.Run(t, "import", saved(t, plain)).Want(0)
	assert.Equal(t, leaves(t, ann, "/notes"), leaves(t, target.Start(t, "--dev").User(t, "ann"), "/notes"))
}

func TestARestoreOnlyAddsAndNeverGivesDataToAStranger(t *testing.T) {
	t.Parallel()
	const band = "tenant_0123456789abcdef"
	server, path := harness.Start(t, "--dev"), newArchivePath(t)
	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	ann.Post(t, "/__tenants", doc{"_id": band, "name": "Band"}).Want(200)
	rev := ann.Put(t, "/t/"+band+"/notes/a", doc{"text": "exported"}).Want(201).String("rev")
	server.Store.Run(t, "export", band, path).Want(0)
	assert.Contains(t, server.Store.Run(t, "export", band, path).Want(1).Stderr, "never overwrites")
	assert.Contains(t, server.Store.Run(t, "export", "Band", newArchivePath(t)).Want(1).Stderr, "there is no tenant")

	ann.Delete(t, "/t/"+band+"/notes/a?rev="+rev).Want(200)
	ann.Put(t, "/__tenants/"+band, doc{"name": "Renamed"}).Want(200)
	ann.Put(t, "/t/"+band+"/notes/later", doc{}).Want(201)
	said := server.Store.Run(t, "import", path).Want(0).Stdout
	assert.NotContains(t, said, "Restored")
	assert.Regexp(t, `(?s)Revisions added: 0\..*stay as they are: 2\..*--as`, said)
	ann.Get(t, "/t/"+band+"/notes/a").Want(404)
	assert.Equal(t, "Renamed", ann.Get(t, "/__tenants/"+band).String("name"))

	root.Delete(t, "/__tenants/"+band).Want(200)
	root.Post(t, "/__tenants/"+band+"/purge", nil).Want(200)
	root.Get(t, "/__tenants/"+band+"/export").Want(404)
	assert.Contains(t, server.Store.Run(t, "import", path).Want(1).Stderr, "has been purged")
	server.Store.Run(t, "import", path, "--as", "bob_personal").Want(2)
	assert.Contains(t, server.Store.Run(t, "import", path, "--as", "monday").Want(0).Stdout, "Restored.")
	assert.Equal(t, "exported", ann.Get(t, "/t/monday/notes/a").Want(200).String("text"))

	other := harness.EmbeddedStore(t).Start(t, "--dev")
	eve := other.User(t, "eve")
	eve.Post(t, "/__tenants", doc{"_id": band, "name": "Mine"}).Want(200)
	assert.Contains(t, other.Store.Run(t, "import", path).Want(1).Stderr, "belongs to user_eve")
	eve.Get(t, "/t/"+band+"/notes/a").Want(404)
}

func TestAnOwnersExportKeepsToTheReadRule(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev", "--app", "jobs", "--rules", rulesFolder(t, "read: doc.reader == user.id\n"))
	ann, root := server.User(t, "ann"), server.Admin(t, "root")
	ann.Get(t, "/jobs/").Want(200)
	push(t, root, "/__couchdb/"+server.Store.Prefix+"$ann_personal$jobs",
		revision("hers", "abc", doc{"reader": "user_ann"}), revision("hers", "ax", doc{"reader": "user_ann", "text": "losing leaf"}),
		revision("hers", "ay", doc{"text": "hidden leaf"}),
		revision("hidden", "abc", doc{"_attachments": doc{"a": attachment("image/png", "hidden photo")}}), revision("hidden", "ax", doc{"reader": "user_ann"}))

	hers := ann.Get(t, "/__tenants/ann_personal/export").Want(200).Body
	assert.Contains(t, string(unzipped(t, hers)), "losing leaf")
	assert.NotContains(t, string(unzipped(t, hers)), "hidden")
	assert.Contains(t, server.Store.Run(t, "import", "--dry-run", saved(t, hers)).Want(0).Stdout, "a read rule keeps")
	assert.Contains(t, string(unzipped(t, root.Get(t, "/__tenants/ann_personal/export").Want(200).Body)), "hidden photo")
}

func TestExportsAreBoundedAndEndWithTheirCallersAccess(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	ann, photo := server.User(t, "ann"), make([]byte, 2<<20)
	// More than the connection's buffers hold, so that an export waits for its reader.
	for n := range 12 {
		_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(photo) // It never fails.
		ann.With("Content-Type", "image/png").Put(t, fmt.Sprint("/notes/", n, "/photo"), photo).Want(201)
	}
	const path = "/__tenants/ann_personal/export"
	first, second := ann.Open(t, "GET", path, nil), ann.Open(t, "GET", path, nil)
	require.Equal(t, []int{200, 200}, []int{first.StatusCode, second.StatusCode})
	ann.Get(t, path).Want(429)

	server.Admin(t, "root").Post(t, "/__users/ann/suspend", nil).Want(200)

	_, err := io.Copy(io.Discard, first.Body)
	assert.Error(t, err, "the download is broken off, and does not look whole")
}

func TestEveryArchiveFormatIsStillRestored(t *testing.T) {
	t.Parallel()
	if os.Getenv("COUCHGATE_WRITE_SAMPLE") == "1" {
		server := harness.EmbeddedStore(t).Start(t, "--dev")
		pushOddRevisions(t, server.User(t, "ann"), "/notes")
		// Neither command overwrites a sample.
		server.Store.Run(t, "export", "ann_personal", "testdata/archives/1-tenant.tar.gz")
		server.Store.Run(t, "backup", "testdata/archives/1-deployment.tar.gz")
	}
	samples, err := filepath.Glob("testdata/archives/*.tar.gz")
	require.NoError(t, err)
	require.GreaterOrEqual(t, len(samples), 2)
	for _, sample := range samples {
		store := harness.NewStore(t)
		path, err := filepath.Abs(sample)
		require.NoError(t, err)
		store.Run(t, "import", path).Want(0)
		ann := store.Start(t, "--dev").User(t, "ann")
		pushOddRevisions(t, ann, "/fresh")
		assert.Equal(t, leaves(t, ann, "/fresh"), leaves(t, ann, "/notes"), sample)
	}
}

// fillTenant writes documents, of which one in ten has a conflict, one in ten is deleted, and one in a hundred has attachments.
func fillTenant(t *testing.T, user *harness.Client, first, end int) {
	t.Helper()
	for ; first < end; first += 1000 {
		var revisions []doc
		for n := first; n < first+1000; n++ {
			id := fmt.Sprintf("%06d", n)
			fields := doc{"text": strings.Repeat(hash(id), 4)}
			switch {
			case n%10 == 0:
				revisions = append(revisions, revision(id, "ax", doc{}))
			case n%10 == 1:
				fields = doc{"_deleted": true}
			case n%100 == 2:
				fields["_attachments"] = doc{"a.txt": attachment("text/plain", strings.Repeat(hash(id), 50)), "b.png": attachment("image/png", hash(id))}
			}
			revisions = append(revisions, revision(id, "abc", fields))
		}
		push(t, user, "/notes", revisions...)
	}
}

func TestALargeTenantIsExportedAndRestoredInConstantMemory(t *testing.T) {
	needSoak(t)
	bothWays(t, func(t *testing.T, from, to *harness.Store) {
		ann, filled := from.Start(t, "--dev").User(t, "ann"), 0
		var peaks [2][]float64
		// The second restore goes on top of the first.
		for _, documents := range []int{10_000, 100_000} {
			fillTenant(t, ann, filled, documents)
			filled = documents
			path := newArchivePath(t)
			for i, args := range [][]string{{"export", "ann_personal", path}, {"import", path}} {
				began := time.Now()
				peak := peakMemory(t, []*harness.Store{from, to}[i], args...)
				peaks[i] = append(peaks[i], peak)
				t.Logf("%s of %d documents: %.1f s, and a peak of %.1f MiB", args[0], documents, time.Since(began).Seconds(), peak)
			}
		}
		want, got := leaves(t, ann, "/notes"), leaves(t, to.Start(t, "--dev").User(t, "ann"), "/notes")
		require.Len(t, want, 110_000)
		assert.True(t, maps.Equal(want, got), "the restored tenant has %d leaves, which are not the original's", len(got))
		for _, peak := range peaks {
			assert.Less(t, peak[1]/peak[0], 1.5)
		}
	})
}
