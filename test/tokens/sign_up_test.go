package tokens

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

// signUps is a server with a sign-up policy, and its provider.
type signUps struct {
	*harness.Server
	provider *issuer.Issuer
	flags    []string
	root     *harness.Client
}

func startWithPolicy(t *testing.T, policy ...string) *signUps {
	t.Helper()
	t.Parallel()
	s := &signUps{provider: quickIssuer(t)}
	s.flags = []string{"--issuer", s.provider.URL, "--app", "notes", "--users-api", "--admin-sub", "root"}
	s.Server = harness.Start(t, append(policy, s.flags...)...)
	s.root = s.person("root", "")
	return s
}

// person has a token that verifies the address, if there is one.
func (s *signUps) person(sub, email string) *harness.Client {
	return s.Client().WithToken(s.provider.Token(sub, doc{"email": email, "email_verified": true}))
}

// wantRefused also checks that the store has gained no record.
func (s *signUps) wantRefused(t *testing.T, reason string, request func() *harness.Reply) {
	t.Helper()
	records := func() int {
		return s.root.Get(t, "/__couchdb/"+s.Store.Prefix+"_registry").Want(200).Int("doc_count")
	}
	before := records()
	assert.Contains(t, request().Want(403).String("reason"), reason)
	assert.Equal(t, before, records())
}

func (s *signUps) wantNoSync(t *testing.T, reason string, who *harness.Client) {
	t.Helper()
	s.wantRefused(t, reason, func() *harness.Reply { return who.Put(t, "/notes/a", doc{}) })
}

func (s *signUps) provision(t *testing.T, email string) string {
	return s.root.Post(t, "/users", doc{"username": email, "name": "Made", "emailAddress": email, "password": "secret"}).Want(201).String("id")
}

func TestClosedSignUpKeepsNewcomersOutAndUsersIn(t *testing.T) {
	harness.SkipOnCouchDB(t)
	s := startWithPolicy(t, "--sign-up", "open")
	ann := s.person("ann", "")
	team := ann.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	invitation := doc{"token": ann.Post(t, "/__tenants/"+team+"/invitations", doc{"role": "member"}).Want(201).String("token")}

	closed := append([]string{"--sign-up", "closed"}, s.flags...)
	s.Restart(closed...)
	ann.Put(t, "/notes/a", doc{}).Want(201)
	s.provision(t, "made@example.com")
	me(t, s.Server, s.Client().Post(t, "/login", doc{"username": "made@example.com", "password": "secret"}).Want(200).String("token")).Want(200)

	bob := s.person("bob", "bob@example.com")
	for _, newcomer := range []*harness.Client{bob, s.person("made", "made@example.com"), s.Client().WithToken(mint(t, s.Store, "--sub", "minted"))} {
		s.wantNoSync(t, "--sign-up closed", newcomer)
	}
	s.wantRefused(t, "--sign-up closed", func() *harness.Reply { return bob.Post(t, "/__invitations/accept", invitation) })
	assert.Contains(t, s.Store.Run(t, append([]string{"doctor", "--token", bob.Token}, closed...)...).Want(1).Stdout, "refused with 403")
}

func TestInvitedSignUp(t *testing.T) {
	harness.SkipOnCouchDB(t)
	s := startWithPolicy(t, "--sign-up", "invited")
	team := "/__tenants/" + s.root.Post(t, "/__tenants", doc{"name": "Team"}).Want(200).String("_id")
	invite := func(t *testing.T, body doc) *harness.Reply {
		body["role"] = "member"
		return s.root.Post(t, team+"/invitations", body).Want(201)
	}
	accept := func(t *testing.T, who *harness.Client, token string) func() *harness.Reply {
		return func() *harness.Reply { return who.Post(t, "/__invitations/accept", doc{"token": token}) }
	}

	t.Run("admits whoever accepts a good invitation", func(t *testing.T) {
		ann, bob := s.person("ann", "Ann@example.com"), s.person("bob", "bob@example.com")
		forAnn, revoked := invite(t, doc{"email": "ann@example.com"}).String("token"), invite(t, doc{})
		s.root.Delete(t, team+"/invitations/"+revoked.String("id")).Want(200)
		s.wantNoSync(t, "/__invitations/accept", ann)
		s.wantRefused(t, "another email address", accept(t, bob, forAnn))
		for _, bad := range []string{"", "nonsense", revoked.String("token"), forAnn + "A", strings.Repeat("x", 10_000)} {
			s.wantRefused(t, "--sign-up invited", accept(t, ann, bad))
		}

		assert.Contains(t, accept(t, ann, forAnn)().Want(200).Strings("userIds"), "user_ann")
		ann.Put(t, "/notes/a", doc{}).Want(201)
		assert.Equal(t, []string{"invitation_used_to_sign_up by user_ann"}, audited(s.Server, "invitation_used"))
	})

	t.Run("admits whom the back office made, by a verified address", func(t *testing.T) {
		id := s.provision(t, "made@example.com")
		s.wantNoSync(t, "--sign-up invited", s.Client().WithToken(s.provider.Token("claimant", doc{"email": "made@example.com"})))
		assert.Equal(t, id, s.person("made", "made@example.com").Get(t, "/__users/me").Want(200).String("_id"))
		s.wantNoSync(t, "--sign-up invited", s.person("latecomer", "made@example.com"))
	})

	t.Run("makes one user of all who race for an invitation", func(t *testing.T) {
		servers := []*harness.Server{s.Server, s.Store.Start(t, append([]string{"--sign-up", "invited"}, s.flags...)...)}
		token, statuses := invite(t, doc{}).String("token"), make([]int, 12)
		var racing sync.WaitGroup
		for i := range statuses {
			racer := s.person(fmt.Sprint("racer", i), "").At(servers[i%2])
			racing.Go(func() {
				if reply, err := racer.Try(t, "POST", "/__invitations/accept", doc{"token": token}); assert.NoError(t, err) {
					statuses[i] = reply.Status
				}
			})
		}
		racing.Wait()
		assert.ElementsMatch(t, []int{200, 403, 403, 403, 403, 403, 403, 403, 403, 403, 403, 403}, statuses)
		assert.Len(t, s.root.Get(t, "/api/v1/admin/users?search=racer").Want(200).Items("data"), 1)
	})
}

func TestSignUpDomains(t *testing.T) {
	harness.SkipOnCouchDB(t)
	s := startWithPolicy(t, "--sign-up-domain", "@Example.com,kiosk.org")
	for _, address := range []string{"a@example.org", "a@sub.example.com", "a@notexample.com", "a@example.com.evil.org", "example.com@evil.org", "a@\u212Aiosk.org"} {
		s.wantNoSync(t, "domain of your email", s.person("stranger", address))
	}
	for _, claims := range []doc{nil, {"email": "a@example.com"}, {"email": "example.com", "email_verified": true}} {
		s.wantNoSync(t, "verified email", s.Client().WithToken(s.provider.Token("stranger", claims)))
	}
	s.provision(t, "guest@elsewhere.org")
	for sub, address := range map[string]string{"ann": "Ann@EXAMPLE.com", "bob": "bob@kiosk.org", "guest": "guest@elsewhere.org"} {
		s.person(sub, address).Put(t, "/notes/a", doc{}).Want(201)
	}
	s.person("ann", "moved@elsewhere.org").Get(t, "/notes/a").Want(200)
}

func TestABadSignUpPolicyStopsTheStart(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for _, bad := range [][2]string{{"--sign-up", "invite"}, {"--sign-up-domain", "*.example.com"}, {"--sign-up-domain", "ann@example.com"}, {"--sign-up-domain", ""}} {
		assert.Contains(t, harness.EmbeddedStore(t).Run(t, "serve", "--dev", bad[0], bad[1]).Want(2).Stderr, bad[0])
	}
}
