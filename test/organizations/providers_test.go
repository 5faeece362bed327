// Package organizations tests an identity provider's organisations as tenants.
package organizations

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

type doc = harness.Doc

const secretBytes = "the secret of a provider's webhooks"

var (
	secret = "whsec_" + base64.StdEncoding.EncodeToString([]byte(secretBytes))
	began  = time.Now().Add(-10 * time.Minute).Truncate(time.Second)
)

// at is a moment in the provider's past.
func at(second int) time.Time { return began.Add(time.Duration(second) * time.Second) }

func newIssuer(t *testing.T) *issuer.Issuer {
	return issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
}

func encode(t *testing.T, value any) []byte {
	encoded, err := json.Marshal(value)
	require.NoError(t, err)
	return encoded
}

func sign(key, text string) []byte {
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write([]byte(text))
	return mac.Sum(nil)
}

// A sender signs a webhook's body as its provider does.
type sender func(to *harness.Client, body []byte, signedAt time.Time) *harness.Client

func asClerk(to *harness.Client, body []byte, signedAt time.Time) *harness.Client {
	signature := sign(secretBytes, fmt.Sprintf("msg_1.%d.%s", signedAt.Unix(), body))
	return to.With("svix-id", "msg_1").With("svix-timestamp", fmt.Sprint(signedAt.Unix())).With("svix-signature", "v1,"+base64.StdEncoding.EncodeToString(signature))
}

func asWorkOS(to *harness.Client, body []byte, signedAt time.Time) *harness.Client {
	signature := sign(secret, fmt.Sprintf("%d.%s", signedAt.UnixMilli(), body))
	return to.With("WorkOS-Signature", fmt.Sprintf("t=%d, v1=%s", signedAt.UnixMilli(), hex.EncodeToString(signature)))
}

func clerkClaims(org, role string) doc {
	return doc{"v": 2, "sid": "sess_1", "o": doc{"id": org, "slg": "acme", "rol": role, "per": "read", "fpm": "1"}}
}

func clerkEvent(kind string, when time.Time, data doc) doc {
	return doc{"object": "event", "type": kind, "timestamp": when.UnixMilli(), "data": data}
}

func clerkRemoval(org, sub string, when time.Time) doc {
	return clerkEvent("organizationMembership.deleted", when, doc{"id": "orgmem_1", "organization": doc{"id": org}, "public_user_data": doc{"user_id": sub}})
}

func workOSRemoval(org, sub string, when time.Time) doc {
	return doc{"id": "event_1", "event": "organization_membership.deleted", "created_at": when.UTC().Format("2006-01-02T15:04:05.000Z"),
		"data": doc{"id": "om_1", "organization_id": org, "user_id": sub, "status": "active"}}
}

var providers = map[string]struct {
	setting string
	claims  func(org, role string) doc
	// adminGroups are the groups of an admin.
	adminGroups []string
	send        sender
	removal     func(org, sub string, when time.Time) doc
}{
	"clerk": {"clerk", clerkClaims, []string{"admin"}, asClerk, clerkRemoval},
	"clerk1": {"clerk", func(org, role string) doc {
		return doc{"org_id": org, "org_slug": "acme", "org_role": "org:" + role}
	}, []string{"admin"}, asClerk, clerkRemoval},
	"workos": {"workos", func(org, role string) doc {
		return doc{"org_id": org, "role": role, "roles": []string{role, "billing"}}
	}, []string{"admin", "billing"}, asWorkOS, workOSRemoval},
	"auth0": {setting: "auth0", adminGroups: []string{"org:admin"}, claims: func(org, role string) doc {
		permissions := []string{"admin", strings.Repeat("long", 20), "org:" + role}
		for i := range 40 {
			permissions = append(permissions, fmt.Sprint("read:", i), fmt.Sprint("org:write:", i))
		}
		return doc{"org_id": org, "org_name": "acme", "permissions": permissions}
	}},
	"keycloak": {setting: "keycloak", adminGroups: []string{"/Sales/North", "/admin"}, claims: func(org, role string) doc {
		if role == "member" {
			return doc{"organization": []string{org, "third"}}
		}
		return doc{"organization": doc{org: doc{"id": "42c3e46f", "groups": []string{"/" + role, "/Sales/North"}}}}
	}},
	"cel": {
		setting:     `has(claims.tid) ? [{'id': claims.tid, 'role': claims.roles[0].lowerAscii(), 'groups': claims.roles}] : []`,
		adminGroups: []string{"ADMIN"},
		claims:      func(org, role string) doc { return doc{"tid": org, "roles": []string{strings.ToUpper(role)}} },
	},
}

func TestEachProvidersTokensCreatePromoteDemoteAndRemove(t *testing.T) {
	t.Parallel()
	plain, issuers := newIssuer(t), map[string]*issuer.Issuer{}
	settings := []doc{{"name": "plain", "url": plain.URL, "organizations": "keycloak"}}
	for name, p := range providers {
		issuers[name] = newIssuer(t)
		settings = append(settings, doc{"name": name, "url": issuers[name].URL, "id-prefix": name + ":", "organizations": p.setting, "provider-webhook-secret": secret})
	}
	file := filepath.Join(t.TempDir(), "couchgate.yaml")
	require.NoError(t, os.WriteFile(file, encode(t, doc{"app": []string{"notes"}, "issuers": settings}), 0o600))
	first := harness.Start(t, "--config", file)
	second := first
	if harness.CouchDBURL() != "" { // The embedded store serves one instance.
		second = first.Store.Start(t, "--config", file)
	}
	key := first.Client().WithToken(strings.TrimSpace(first.Store.Run(t, "apikey", "create", "--name", "glue", "--permission", "TENANT_MANAGE").Want(0).Stdout))

	for name, p := range providers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tenant := "org:" + name + ":org_A"
			notes, members := "/t/"+tenant+"/notes", "/__tenants/"+tenant+"/members"
			token := func(org, role string, issued time.Time) *harness.Client {
				claims := p.claims(org, role)
				claims["iat"] = issued
				return first.Client().WithToken(issuers[name].Token("user_Ann", claims))
			}
			// use sends a token through both instances, and returns the role that counts afterwards.
			use := func(ann *harness.Client) string {
				ann.Get(t, notes).Want(200)
				ann.At(second).Get(t, notes).Want(200)
				return ann.At(second).Get(t, members).Want(200).String("0.role")
			}
			becomes := func(ann *harness.Client, role string) {
				harness.Until(t, "both instances know the role "+role, func() bool {
					return use(ann) == role && ann.Get(t, members).String("0.role") == role
				})
			}

			member, admin, viewer := token("org_A", "member", at(10)), token("org_A", "admin", at(20)), token("org_A", "viewer", at(30))
			member.Put(t, notes+"/a", doc{}).Want(201)
			member.Post(t, notes+"/_compact", doc{}).Want(403)
			becomes(admin, "admin")
			assert.Equal(t, p.adminGroups, admin.Get(t, members).Strings("0.groups"))
			assert.Equal(t, "admin", use(member))
			admin.Post(t, notes+"/_compact", doc{}).Want(202)
			viewer.At(second).Put(t, notes+"/b", doc{}).Want(403)
			becomes(viewer, "viewer")
			assert.Equal(t, "viewer", use(admin))
			assert.Equal(t, "viewer", use(token("org_A", "admin", at(30))), "of two in one second, the lower")
			admin.Put(t, notes+"/b", doc{}).Want(403)
			assert.Equal(t, "viewer", use(token("org_A", "viewer", at(50))))
			assert.Equal(t, "viewer", use(token("org_A", "admin", at(40))), "the newer token changed nothing, and still counts")

			t.Log("another organization's token, one with none, and another issuer's")
			none := first.Client().WithToken(issuers[name].Token("user_Ann", nil))
			foreign := first.Client().WithToken(plain.Token("user_Ann", doc{"organization": "org_A"}))
			for _, other := range []*harness.Client{token("org_a", "admin", at(60)), none, foreign} {
				assert.Equal(t, "other_organization", other.Get(t, notes+"/a").Want(403).String("error"))
			}
			foreign.Get(t, "/t/org:org_A/notes/a").Want(404)
			first.Client().WithToken(plain.Token("eve", doc{"organization": name + ":org_A"})).Get(t, notes+"/a").Want(401)

			post := func(event doc) {
				body := encode(t, event)
				p.send(second.Client(), body, time.Now()).Post(t, "/__provider/"+name, body).Want(200)
			}
			back := time.Now().Add(time.Minute)
			if p.send == nil {
				key.At(second).Delete(t, members+"/"+name+":user_Ann").Want(200)
			} else {
				body, hook := encode(t, p.removal("org_A", "user_Ann", at(70))), "/__provider/"+name
				first.Client().Post(t, hook, body).Want(401)
				p.send(first.Client(), []byte("{}"), time.Now()).Post(t, hook, body).Want(401)
				p.send(first.Client(), body, time.Now().Add(-6*time.Minute)).Post(t, hook, body).Want(401)
				p.send(first.Client(), body, time.Now()).Post(t, "/__provider/plain", body).Want(404)
				post(p.removal("org_A", "user_Ann", at(25)))
				assert.Equal(t, "viewer", use(viewer))
				post(p.removal("org_A", "user_Ann", at(70)))
				back = at(80)
			}
			harness.Until(t, "the other instance refuses", func() bool { return viewer.Get(t, notes).Status == 403 })
			for _, old := range []*harness.Client{viewer, admin.At(second), token("org_A", "admin", at(70))} {
				assert.Equal(t, "forbidden", old.Get(t, notes+"/a").Want(403).String("error"))
			}
			assert.NotContains(t, none.Get(t, "/__tenants").Text(), tenant)

			again := token("org_A", "member", back)
			again.Get(t, notes+"/a").Want(200)
			if p.send != nil {
				post(p.removal("org_A", "user_Ann", at(70)))
				post(p.removal("org_New", "user_Ann", at(70)))
				token("org_New", "admin", at(60)).At(second).Get(t, "/t/org:"+name+":org_New/notes").Want(403)
			}
			becomes(again, "member")
		})
	}
}

func TestBadOrganizationsAreRefusedWithTheReason(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider, store := newIssuer(t), harness.NewStore(t)
	for setting, reason := range map[string]string{"clerck": "clerk, auth0, workos, keycloak", "'text'": "gives string"} {
		assert.Contains(t, store.Run(t, "serve", "--issuer", provider.URL, "--organizations", setting).Want(2).Stderr, reason)
	}
	server := store.Start(t, "--app", "notes", "--issuer", provider.URL, "--organizations", "claims.orgs")
	for reason, claims := range map[string]doc{
		"no such key":   {},
		"must give":     {"orgs": []doc{{"id": 7}}},
		"unknown field": {"orgs": []doc{{"id": "a", "rol": "viewer"}}},
		"a role is not": {"orgs": []doc{{"id": "a", "role": "guest"}}},
		"is empty":      {"orgs": []doc{{"name": "A"}}},
		"_personal":     {"orgs": []doc{{"id": "ann_personal"}}},
		"twice":         {"orgs": []doc{{"id": "a"}, {"id": "a"}}},
		"at most 100":   {"orgs": make([]doc, 101)},
		"64 characters": {"orgs": []doc{{"id": "a", "groups": []string{strings.Repeat("g", 65)}}}},
		"(iat)":         {"orgs": []doc{{"id": "a"}}, "iat": issuer.Omit{}},
	} {
		assert.Contains(t, server.Client().WithToken(provider.Token("ann", claims)).Get(t, "/notes").Want(401).String("reason"), reason)
	}
}
