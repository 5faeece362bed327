// Package rules_test checks, from outside, who may read and write each document of an app that has rules.
package rules_test

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

type doc = harness.Doc

const assignedWork = "read: user.role == 'owner' || doc.assignee == user.id || doc.group in user.groups\n"

// folderWith returns a new folder with these files, given as name and content in turn.
func folderWith(t *testing.T, files ...string) string {
	t.Helper()
	dir := t.TempDir()
	for file := range slices.Chunk(files, 2) {
		path := filepath.Join(dir, file[0])
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(file[1]), 0o600))
	}
	return dir
}

// flagsFor serves the app jobs with these rules.
func flagsFor(t *testing.T, rules string) []string {
	t.Helper()
	return []string{"--dev", "--app", "jobs", "--rules", folderWith(t, "jobs.yaml", rules)}
}

// team is a tenant whose owner is boss, with the members ann and bob.
type team struct {
	server               *harness.Server
	id, db               string
	root, boss, ann, bob *harness.Client
}

func startTeam(t *testing.T, rules string, flags ...string) team {
	t.Helper()
	return newTeam(t, harness.Start(t, append(flagsFor(t, rules), flags...)...))
}

func newTeam(t *testing.T, server *harness.Server) team {
	t.Helper()
	m := team{server: server, root: server.Admin(t, "root"), boss: server.User(t, "boss")}
	m.id = m.boss.Post(t, "/__tenants", doc{"name": "The firm"}).Want(200, 201).String("_id")
	m.db = "/t/" + m.id + "/jobs"
	m.ann, m.bob = m.join(t, "ann", "member"), m.join(t, "bob", "member")
	return m
}

func (m team) join(t *testing.T, sub, role string) *harness.Client {
	t.Helper()
	user := m.server.User(t, sub)
	user.Post(t, "/__bootstrap", nil).Want(200, 201)
	m.setMember(t, sub, doc{"role": role})
	return user
}

func (m team) setMember(t *testing.T, sub string, membership doc) {
	t.Helper()
	m.root.Put(t, "/__tenants/"+m.id+"/members/user_"+sub, membership).Want(200, 201)
}

// put creates or replaces a document as the user sees it, and returns the new revision.
func (m team) put(t *testing.T, user *harness.Client, id string, fields doc) string {
	t.Helper()
	if current := user.Get(t, m.db+"/"+id).Want(200, 404); current.Status == 200 {
		id += "?rev=" + current.String("_rev")
	}
	return user.Put(t, m.db+"/"+id, fields).Want(201).String("rev")
}

// push sends revisions as a replicator does, and returns the reasons for the refused ones.
func (m team) push(t *testing.T, user *harness.Client, docs ...doc) []string {
	t.Helper()
	reply := user.Post(t, m.db+"/_bulk_docs", doc{"docs": docs, "new_edits": false}).Want(201)
	for _, row := range reply.Items("") {
		require.Equal(t, "forbidden", row.String("error"), reply.Text())
	}
	return reply.Pluck("", "reason")
}

// store writes revisions as they are, past couchgate's rules.
func (m team) store(t *testing.T, docs ...doc) {
	t.Helper()
	m.boss.Get(t, m.db).Want(200)
	source := "/__couchdb/" + url.PathEscape(m.sourceName(t))
	require.Empty(t, m.root.Post(t, source+"/_bulk_docs", doc{"docs": docs, "new_edits": false}).Want(201).Items(""))
}

func (m team) ids(t *testing.T, user *harness.Client) []string {
	t.Helper()
	return user.Get(t, m.db+"/_all_docs").Want(200).Pluck("rows", "id")
}

// userDatabases lists the names in the store that are of this kind, for the app jobs.
func (m team) userDatabases(t *testing.T, kind string) []string {
	t.Helper()
	return slices.DeleteFunc(m.root.Get(t, "/__couchdb/_all_dbs").Want(200).Strings(""), func(name string) bool {
		return !strings.HasPrefix(name, m.server.Store.Prefix+"$$$") || !strings.HasSuffix(name, "$jobs") || !strings.Contains(name, "$"+kind)
	})
}

// revision is a document with this history, which names the newest revision first.
func revision(id string, fields doc, history ...string) doc {
	var start int
	_, _ = fmt.Sscanf(history[0], "%d-", &start)
	var hashes []string
	for _, rev := range history {
		hashes = append(hashes, rev[strings.Index(rev, "-")+1:])
	}
	revision := doc{"_id": id, "_rev": history[0], "_revisions": doc{"start": start, "ids": hashes}}
	for name, value := range fields {
		revision[name] = value
	}
	return revision
}

func inline(contentType, content string) doc {
	return doc{"content_type": contentType, "data": base64.StdEncoding.EncodeToString([]byte(content))}
}
