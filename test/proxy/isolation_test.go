package proxy_test

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

// secret is in all of Alice's data. Its length keeps its base64 the same wherever it starts an attachment.
const secret = "alice-secret"

// attempts are Bob's requests, by the status that each must get. {db} is
// the upstream name of Alice's database, and {registry} that of the registry.
var attempts = map[int][]string{
	200: {
		"GET /roady", "GET /roady/", "GET //roady//same", "GET /%72oady/same?revs=true&attachments=true&conflicts=true", "GET /roady/same/file",
		"GET /roady/same?open_revs=all", "GET /roady/_local/same", "GET /roady/_local%2Fsame", "GET /_all_dbs", "GET /_session", "GET /t/bob_personal/_all_dbs",
		"GET /roady/_all_docs?include_docs=true&attachments=true", `POST /roady/_all_docs?include_docs=true {"keys":["same","hers","_local/hers"]}`,
		`POST /roady/_all_docs/queries {"queries":[{"include_docs":true}]}`, `POST /roady/_bulk_get?attachments=true {"docs":[{"id":"same"},{"id":"hers"}]}`,
		`POST /roady/_revs_diff {"hers":["9-a"]}`, `POST /roady/_missing_revs {"hers":["9-a"]}`, `POST /roady/_find {"selector":{}}`,
		`POST /roady/_explain {"selector":{}}`, "GET /roady/_index", "GET /roady/_changes?include_docs=true",
		"GET /roady/_changes?FEED=longpoll&include_docs=true", "GET /roady/_changes?feed=normal&feed=continuous&include_docs=true&timeout=1",
		"GET /roady/_changes?feed=live&include_docs=true&timeout=1", "GET /roady/_changes?feed=eventsource&include_docs=true&timeout=1",
		`POST /roady/_changes?filter=_doc_ids&include_docs=true {"doc_ids":["hers"],"feed":"continuous","since":"0"}`,
		"GET /roady/same?active_tenant_id=tenant_alice_personal&tenant=alice_personal", "GET /t/alice_personal/",
	},
	201: {`POST /roady/_bulk_docs {"docs":[{"_id":"_local/hers2"},{"_id":"../{db}/planted"}]}`},
	400: {
		"GET /roady/../{db}/hers", "GET /roady/%2e%2e/{db}/hers", "GET /roady/.%2E/{db}/hers", "GET /roady/./same",
		"GET /roady/same/../../{db}/hers", "PUT /roady/../{db}/planted {}",
		"GET /t/bob_personal/roady/../../alice_personal/roady/hers", "GET /roady/_local/same/file",
	},
	403: {
		"GET /t/alice_personal/roady", "GET /t/tenant_alice_personal/roady/hers", "GET /t/%61lice_personal//roady/hers", "GET /t/alice_personal/_all_dbs",
		"GET /t/alice_personal/_session", "GET /t/alice_personal/roady/_changes?feed=longpoll", "PUT /t/alice_personal/roady/planted {}",
		"DELETE /t/alice_personal/own", "PUT /t/alice_personal/own-new", "GET /t/nobody/roady", "GET /t/bob_personal%2F..%2Falice_personal/roady/hers",
		"GET /t/BOB_personal/roady", "GET /t/bob_personal%00/roady", "GET /t/../roady/hers", "GET /t/%FF/roady",
		"GET /{db}", "GET /{db}/hers", "GET /t/bob_personal/{db}/hers", "PUT /{db}/planted {}", "DELETE /{db}", "GET /{registry}/_all_docs",
		"GET /__couchdb/{db}/hers", "GET /__couchdb/_all_dbs", "GET /%5F_couchdb/{db}/hers", "GET //__couchdb/{db}/hers", "GET /t/bob_personal/__couchdb/{db}/hers",
		"GET /_users/_all_docs", "GET /%5Fusers/_all_docs", "GET /_node/_local/_config", "GET /_db_updates", "GET /_global_changes/_all_docs", "GET /_utils/",
		"GET /_active_tasks", "GET /_membership", "GET /_scheduler/jobs", "GET /t/alice_personal/_dbs_info", "GET /_all_dbs/x",
		`POST /_replicate {"source":"{db}","target":"roady"}`, `POST /_replicator {"source":"{db}","target":"roady"}`,
		"GET /roady/_security", "GET /roady//_security", "GET /roady/%5Fsecurity", "GET /own/_security/", "PUT /own/_security {}", "GET /roady/_shards",
		"GET /roady/_local_docs", `POST /own/_purge {"same":[]}`, "PUT /own/_revs_limit 1", "GET /roady/_partition/p/_all_docs", "GET /roady/_unknown",
		"GET /own/_design/x/_rewrite/hers", "GET /own/_design%2Fx/_rewrite/hers", "GET /own//_design//x//%5Frewrite/hers", "POST /own/_design/x/_rewrite {}",
		"GET /own/_design/x/_show/s", "GET /own/_design/x/_list/l/v", "POST /own/_design/x/_update/u {}",
		"PUT /roady/_design/x {}", "PUT /roady/_design%2Fx {}", "DELETE /roady",
	},
	404: {
		"GET /roady/hers", "HEAD /roady/hers", "GET /roady/hers/file", "GET /roady/_local/hers", "GET /roady/%252e%252e%252F{db}%252Fhers", "GET /roady/..%5C{db}",
		"GET /Roady/hers", "GET /roady%2F..%2F{db}/hers", "GET /../{db}/hers", "GET /roady%00/hers", "GET /t/bob_personal/t/alice_personal/roady/hers",
		"GET /own-hers/hers", "DELETE /own-hers", "GET /unknown", "GET /roady/..%2F{db}%2Fhers", "GET /roady/_design/x/..%2F..%2F..%2F{db}/hers",
	},
	405: {"POST /roady/same {}", "PATCH /roady/same {}", `PUT /_session {"name":"admin","password":"x"}`},
	412: {"PUT /roady"},
}

// disguises are headers with which CouchDB, or a careless proxy, would take Bob for someone else or his request for another.
var disguises = map[string]string{
	"X-Auth-CouchDB-UserName": "admin", "X-Auth-CouchDB-Roles": "_admin", "X-Auth-CouchDB-Token": "disguise", "Cookie": "AuthSession=disguise",
	"X-HTTP-Method-Override": "PUT", "X-Forwarded-Host": "disguise.invalid", "X-Forwarded-Proto": "disguise", "X-Forwarded-For": "disguise",
	"Forwarded": "host=disguise.invalid", "X-CouchDB-VHost-Path": "/disguise", "X-CouchDB-Requested-Path": "/disguise", "X-Original-URL": "/t/alice_personal/roady/hers",
	"X-Tenant-Id": "tenant_alice_personal", "Proxy-Authorization": "Basic disguise", "Host": "disguise.invalid",
}

func fill(t *testing.T, user *harness.Client, text string, ids ...string) {
	t.Helper()
	file := doc{"file": doc{"content_type": "text/plain", "data": base64.StdEncoding.EncodeToString([]byte(text))}}
	for _, id := range ids {
		user.Put(t, "/roady/"+id, doc{"text": text, "_attachments": file}).Want(201)
		user.Put(t, "/roady/_local/"+id, doc{"text": text}).Want(201)
	}
}

func TestASecondUserSeesNothingOfTheFirst(t *testing.T) {
	t.Parallel()
	upstream := tap.Start(t)
	server := upstream.Store.Start(t, "--dev", "--app", "roady", "--self-service", "own*")
	alice, bob := server.User(t, "alice"), server.User(t, "bob")
	fill(t, alice, secret, "same", "hers", secret)
	fill(t, bob, "bob's", "same")
	alice.Put(t, "/own-hers", nil).Want(201)
	alice.Put(t, "/own-"+secret, nil).Want(201)
	hers := upstream.Store.Prefix + "$alice_personal$roady"
	before := upstream.Direct.Get(t, "/"+hers+"/_all_docs?include_docs=true").Want(200).Text()
	require.Contains(t, before, secret)
	bob.Put(t, "/own", nil).Want(201)
	bob.Put(t, "/own/_design/x", doc{"rewrites": fmt.Sprintf("function () { return '../../../%s/hers'; }", hers)}).Want(201)
	upstream.Forget()

	disguised := bob
	for name, value := range disguises {
		disguised = disguised.With(name, value)
	}
	names := strings.NewReplacer("{db}", hers, "{registry}", upstream.Store.Prefix+"_registry")
	for status, requests := range attempts {
		for _, request := range requests {
			for _, client := range []*harness.Client{bob, disguised} {
				reply := ask(t, client, names.Replace(request))
				assert.Equal(t, status, reply.Status, "%s: %s", request, reply.Body)
				hidden := []string{secret, base64.StdEncoding.EncodeToString([]byte(secret)), "AuthSession", "disguise", upstream.Direct.URL, "$bob_personal", "%24bob_personal"}
				for _, text := range hidden {
					assert.NotContains(t, everything(reply), text, request)
				}
			}
		}
	}
	bob.With("Destination", "../"+hers+"/planted2").Do(t, "COPY", "/roady/same", nil).Want(201)
	for _, claim := range []string{"tenant_alice_personal", "alice_personal", "bob_personal/../alice_personal", "*", hers} {
		wantStatuses(t, claiming(t, server, "bob", claim), "", map[string]int{"GET /roady/hers": 403, "GET /_all_dbs": 403, "PUT /roady/planted {}": 403})
	}
	for _, sub := range []string{"Alice", "alice ", "user_alice", "tenant_alice", "alice_personal", "alice$roady"} {
		server.User(t, sub).Get(t, "/roady/hers").Want(404)
	}
	server.Admin(t, "root").Get(t, "/t/alice_personal/roady/hers").Want(403)
	server.Client().Get(t, "/t/alice_personal/roady/hers?access_token="+alice.Token).Want(401)

	assert.Empty(t, upstream.Seen(`^\w+ /[^/]*\$alice_personal\$`), "no request came near Alice's databases")
	assert.Equal(t, before, upstream.Direct.Get(t, "/"+hers+"/_all_docs?include_docs=true").Text())
	for _, r := range upstream.Seen(`\$bob_personal\$`) {
		assert.NotContains(t, fmt.Sprint(r.Host, r.Header), "disguise")
		assert.Empty(t, r.Header.Values("Authorization"))
		assert.Empty(t, r.Header.Values("X-Http-Method-Override"))
		assert.Empty(t, r.Header.Values("X-Auth-Couchdb-Roles"))
	}
}

func TestEverySubjectGetsADatabaseOfItsOwn(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, "--dev")
	subs := []string{"user_2aB", "user_2Ab", "auth0|x", "auth0_x", "a/b", "é", "a+b", "a b", "100%", strings.Repeat("Long", 60) + "1", strings.Repeat("Long", 60) + "2"}
	for _, sub := range subs {
		server.User(t, sub).Put(t, "/notes/me", doc{"sub": sub}).Want(201)
	}
	for _, sub := range subs {
		user := server.User(t, sub)
		assert.Equal(t, sub, user.Get(t, "/t/"+url.PathEscape(sub+"_personal")+"/notes/me").Want(200).String("sub"))
		assert.Equal(t, []string{"notes"}, user.Get(t, "/_all_dbs").Want(200).Strings(""))
	}
}
