package faults_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestReadsUnderRulesGoOnWithAFullDisk(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	rules := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(rules, "notes.yaml"), []byte("read: '!has(doc.hidden)'"), 0o600))
	d, l := startOnSmallDisk(t, "8m", "--app", "notes", "--app", "filler", "--rules", rules), &ledger{saved: map[string]string{}}
	const source = "/__couchdb/couchgate$owner_personal$notes"
	root := d.server.Admin(t, "root")
	root.Put(t, source+"/secret", doc{"hidden": true}).Want(201)
	find := func() *harness.Reply { return d.user.Post(t, "/notes/_find", `{"selector":{}}`).Want(200) }
	find()
	// The index has not heard of this one when the disk fills up.
	root.Put(t, source+"/late", doc{}).Want(201)
	d.user.Get(t, "/filler").Want(200)

	release := d.fill(1 << 20)
	for _, size := range []int{100_000, 100} {
		for l.write(d, func(d smallDisk, id, text string) (*harness.Reply, []string, error) {
			reply, err := d.user.Try(d, "PUT", "/filler/"+id, doc{"text": text})
			return reply, nil, err
		}, size) {
		}
	}
	read := func() {
		want := []string{"first", "late"}
		assert.Equal(t, want, d.user.Get(t, "/notes/_all_docs?include_docs=true").Want(200).Pluck("rows", "id"))
		assert.Equal(t, want, d.user.Get(t, "/notes/_changes?feed=longpoll").Want(200).Pluck("results", "id"))
		assert.Equal(t, "late", d.user.Post(t, "/notes/_bulk_get", doc{"docs": []doc{{"id": "late"}}}).Want(200).String("results.0.docs.0.ok._id"))
		assert.Equal(t, 2, d.user.Get(t, "/notes").Want(200).Int("doc_count"))
		d.user.Get(t, "/notes/late").Want(200)
		d.user.Get(t, "/notes/secret").Want(404)
	}
	read()
	d.user.Put(t, "/notes/more", doc{}).Want(507)
	d.server.Kill()
	d.server.Restart()
	read()

	release()
	read()
	d.user.Put(t, "/notes/more", doc{}).Want(201)
	assert.Equal(t, []string{"first", "late", "more"}, find().Pluck("docs", "_id"))
}
