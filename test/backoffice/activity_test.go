package backoffice_test

import (
	"encoding/base64"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

func TestRecentErrorsHaveTheirRouteAndReason(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	user := o.server.User(t, "ann")
	user.Put(t, "/notes/ann@example.com", doc{}).Want(201)
	user.Get(t, "/notes/_local/checkpoint").Want(404)
	user.Post(t, "/__tenants", doc{"ann@example.com": 1}).Want(400, 403)
	user.Get(t, "/t/other/notes/a").Want(403)
	for range 2 {
		user.With("X-Request-Id", "traced").Put(t, "/notes/ann@example.com", doc{}).Want(409)
	}

	var recent *harness.Reply
	harness.Until(t, "the last reply is counted", func() bool {
		recent = o.Get(t, "/api/v1/admin/errors").Want(200)
		return recent.Int("data.0.count") == 2
	})
	latest := recent.Doc("data.0")
	delete(latest, "lastAt")
	assert.Equal(t, doc{
		"method": "PUT", "route": "/:db/:doc", "status": 409.0, "error": "conflict", "reason": "Document update conflict.",
		"count": 2.0, "lastUser": "user_ann", "lastRequestId": "traced",
	}, latest)
	assert.Contains(t, recent.Pluck("data", "reason"), "you are not a member of this tenant")
	assert.Len(t, recent.Items("data"), 3)
	assert.NotContains(t, recent.Text(), "example.com")

	t.Run("and expired tokens share a row", func(t *testing.T) {
		// A token's times are checked before its signature.
		parts := strings.Split(user.Token, ".")
		payload, err := base64.RawURLEncoding.DecodeString(parts[1])
		require.NoError(t, err)
		for _, exp := range []string{"1000000000", "1100000000", "1200000000"} {
			parts[1] = base64.RawURLEncoding.EncodeToString(regexp.MustCompile(`"exp":\d+`).ReplaceAll(payload, []byte(`"exp":`+exp)))
			user.WithToken(strings.Join(parts, ".")).Get(t, "/__tenants").Want(401)
		}
		harness.Until(t, "they are counted together", func() bool {
			recent = o.Get(t, "/api/v1/admin/errors").Want(200)
			return recent.Int("data.0.count") == 3
		})
		assert.Contains(t, recent.String("data.0.reason"), "the token expired at 200")
		assert.Len(t, recent.Items("data"), 4)
	})
}

func TestTheAuditTrailIsStored(t *testing.T) {
	o := openOn(t, harness.NewStore(t).WithEnv("COUCHGATE_AUDIT_DAYS=")) // The default of --dev.
	root := o.server.Admin(t, "root")
	// This user's databases begin as the trail's do, and look long expired.
	lookalike := o.server.Client().WithToken(o.server.DevToken(t, doc{"sub": "audit-20200101", "name": "Ann Example", "email": "ann@example.com"}))
	lookalike.Put(t, "/notes/a", doc{}).Want(201)
	search := func(query string) *harness.Reply { return o.Get(t, "/api/v1/admin/audit?"+query).Want(200) }
	require.Len(t, search("").Items("data"), 3)
	o.server.Store.Run(t, "apikey", "create", "--name", "Ann Example").Want(0)
	for range 3 {
		lookalike.Post(t, "/__tenants", doc{"name": "Ann Example"}).Want(200)
	}
	o.server.Restart()

	all := search("")
	actions := []string{"tenant_created", "tenant_created", "tenant_created", "api_key_created", "tenant_created", "api_key_created", "tenant_created"}
	require.Equal(t, actions, all.Pluck("data", "action"))
	assert.Equal(t, "operator", all.String("data.3.actor"))
	assert.NotContains(t, strings.ToLower(all.At("data").Text()), "example")
	assert.Subset(t, all.Doc("names"), doc{
		"user_audit-20200101": "Ann Example", all.String("data.0.details.tenant"): "Ann Example", all.String("data.3.details.key"): "Ann Example",
	})
	assert.Len(t, search("search=ann+exam").Items("data"), 4)
	assert.Len(t, search("search=USER_AUDIT-2020").Items("data"), 4)

	var paged []string
	for page := search("pageSize=2"); ; page = search("pageSize=2&before=" + url.QueryEscape(page.String("next"))) {
		if paged = append(paged, page.Pluck("data", "action")...); page.At("next").Text() == "null" {
			break
		}
	}
	assert.Equal(t, actions, paged)

	trails := func() (names []string) {
		for _, name := range root.Get(t, "/__couchdb/_all_dbs").Want(200).Strings("") {
			if strings.HasPrefix(name, o.server.Store.Prefix+"$audit-") && strings.Count(name, "$") == 1 {
				names = append(names, name)
			}
		}
		return names
	}
	current := trails()
	for _, age := range []int{3, 40} {
		at := time.Now().UTC().AddDate(0, 0, -age)
		database := "/__couchdb/" + o.server.Store.Prefix + "$audit-" + at.Format("20060102")
		root.Put(t, database, nil).Want(201, 202)
		root.Put(t, database+"/"+at.Format("20060102-150405"), doc{"format": 1, "at": at, "action": "earlier", "actor": "operator", "details": doc{}}).Want(201)
	}
	assert.Len(t, search("search=earlier").Items("data"), 1)

	o.server.Restart("--dev", "--app", "notes", "--audit-days", "2")
	harness.Until(t, "the expired days are deleted", func() bool { return len(trails()) == len(current) })
	assert.Equal(t, actions, search("").Pluck("data", "action"))
	lookalike.Get(t, "/notes/a").Want(200)
}

func TestNoAuditTrailIsStoredUnasked(t *testing.T) {
	t.Parallel()
	store := harness.NewStore(t).WithEnv("COUCHGATE_AUDIT_DAYS=")
	server := store.Start(t, "--users-api", "--admin-sub", "root", "--app", "notes")
	root := server.Client().WithToken(strings.TrimSpace(store.Run(t, "token", "--sub", "root").Want(0).Stdout))
	root.Post(t, "/__tenants", doc{"name": "Team"}).Want(200)
	store.Run(t, "apikey", "create", "--name", "key").Want(0)
	assert.JSONEq(t, `{"data": [], "names": {}, "next": null, "keptDays": 0}`, root.Get(t, "/api/v1/admin/audit").Want(200).Text())
	assert.NotContains(t, root.Get(t, "/__couchdb/_all_dbs").Want(200).Text(), store.Prefix+"$audit")
}

func TestSearchIgnoresAccents(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	for sub, name := range map[string]string{"1": "Zoë Müller", "2": "Zoe\u0308 Strauß", "3": "Łukasz Søren", "4": "Zoe Plain", "5": "がく"} {
		o.signIn(t, doc{"sub": sub, "name": name}).Post(t, "/__tenants", doc{"name": "Team " + name}).Want(200)
	}
	for text, want := range map[string]int{"zoe": 3, "ZOË": 3, "muller": 1, "mül": 1, "strauss": 1, "lukasz soren": 1, "がく": 1, "かく": 0} {
		for _, list := range []string{"users?", "tenants?personal=false&"} {
			assert.Equal(t, want, o.Get(t, "/api/v1/admin/"+list+"search="+url.QueryEscape(text)).Want(200).Int("meta.totalCount"), list+text)
		}
	}
}
