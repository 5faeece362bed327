package tokens

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

const clerkKey = "sk_test_only_for_the_mock"

// clerkMock is the one route of Clerk's API that couchgate calls.
type clerkMock struct {
	URL string

	mu sync.Mutex
	// fault, if set, runs first, and returns a status to fail with, or 0.
	fault  func(r *http.Request) int
	landed map[string][]string
}

func startClerk(t *testing.T) *clerkMock {
	mock := &clerkMock{landed: map[string][]string{}}
	mux := http.NewServeMux()
	mux.HandleFunc("PATCH /v1/users/{id}/metadata", func(w http.ResponseWriter, r *http.Request) {
		var body map[string]map[string]string
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&body))
		assert.Equal(t, "Bearer "+clerkKey, r.Header.Get("Authorization"))
		mock.mu.Lock()
		fault := mock.fault
		mock.mu.Unlock()
		if fault != nil {
			if status := fault(r); status != 0 {
				w.Header().Set("Retry-After", "1")
				w.WriteHeader(status)
				return
			}
		}
		mock.mu.Lock()
		defer mock.mu.Unlock()
		mock.landed[r.PathValue("id")] = append(mock.landed[r.PathValue("id")], body["public_metadata"]["active_tenant_id"])
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	mock.URL = server.URL
	return mock
}

func (m *clerkMock) setFault(fault func(*http.Request) int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

func (m *clerkMock) history(sub string) []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.landed[sub]
}

func (m *clerkMock) waitFor(t *testing.T, sub, tenant string) {
	t.Helper()
	harness.Until(t, "Clerk has "+tenant, func() bool {
		history := m.history(sub)
		return len(history) > 0 && history[len(history)-1] == tenant
	})
}

func TestActiveTenantIsPushedToClerk(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	provider, other, clerk := quickIssuer(t), quickIssuer(t), startClerk(t)
	server := harness.Start(t, "--dev", "--issuer", provider.URL, "--clerk-secret-key", clerkKey, "--clerk-api-url", clerk.URL,
		"--config", issuersFile(t, doc{"name": "other", "url": other.URL, "id-prefix": "other:"}))
	// signUp gives a new user two teams beside the personal tenant.
	signUp := func(t *testing.T, sub string) (client *harness.Client, personal, a, b string) {
		client = server.Client().WithToken(provider.Token(sub, doc{"active_tenant_id": nil}))
		personal = client.Get(t, "/__users/me").Want(200).String("personalTenantId")
		clerk.waitFor(t, sub, personal)
		team := func() string { return client.Post(t, "/__tenants", doc{"name": "Team"}).Want(200, 201).String("_id") }
		return client, personal, team(), team()
	}
	switchTo := func(t *testing.T, client *harness.Client, tenant string) {
		client.Put(t, "/__users/me", doc{"active_tenant_id": tenant}).Want(200)
	}

	t.Run("at bootstrap and on each switch, so that the next token reaches the tenant", func(t *testing.T) {
		client, personal, team, _ := signUp(t, "user_2aB")
		switchTo(t, client, team)
		clerk.waitFor(t, "user_2aB", team)
		assert.Equal(t, "true", client.Get(t, "/notes/").Want(401).Header.Get("X-Clerk-Refresh-Required"))
		client.WithToken(provider.Token("user_2aB", doc{"active_tenant_id": team})).Put(t, "/notes/a", doc{}).Want(201)
		client.Get(t, "/t/"+team+"/notes/a").Want(200)

		client.Put(t, "/__users/me", doc{"name": "Ann"}).Want(200)
		assert.Equal(t, []string{personal, team}, clerk.history("user_2aB"))
	})

	t.Run("when the active tenant is lost", func(t *testing.T) {
		owner, _, team, _ := signUp(t, "user_owner")
		member, personal, _, _ := signUp(t, "user_member")
		invitation := owner.Post(t, "/__tenants/"+team+"/invitations", doc{"role": "member"}).Want(201)
		member.Post(t, "/__invitations/accept", doc{"token": invitation.String("token")}).Want(200)
		switchTo(t, member, team)
		clerk.waitFor(t, "user_member", team)
		owner.Delete(t, "/__tenants/"+team+"/members/user_user_member").Want(200, 204)
		clerk.waitFor(t, "user_member", personal)
	})

	for _, status := range []int{429, 503} {
		t.Run("after "+http.StatusText(status), func(t *testing.T) {
			sub := "user_" + strings.ReplaceAll(http.StatusText(status), " ", "")
			client, personal, a, b := signUp(t, sub)
			clerk.setFault(func(*http.Request) int { return status })
			switchTo(t, client, a)
			switchTo(t, client, b)
			clerk.setFault(nil)
			clerk.waitFor(t, sub, b)
			assert.Equal(t, []string{personal, b}, clerk.history(sub))
		})
	}

	t.Run("in order, when Clerk hangs", func(t *testing.T) {
		client, _, a, b := signUp(t, "user_slow")
		var arrived atomic.Bool
		release := make(chan struct{})
		clerk.setFault(func(r *http.Request) int {
			clerk.setFault(nil)
			arrived.Store(true)
			select {
			case <-release:
			case <-r.Context().Done():
			}
			return 0
		})
		switchTo(t, client, a)
		harness.Until(t, "the first push is at Clerk", arrived.Load)
		switchTo(t, client, b)
		assert.Len(t, clerk.history("user_slow"), 1, "the second push waits for the first")
		close(release)
		clerk.waitFor(t, "user_slow", b)
		assert.Equal(t, a, clerk.history("user_slow")[1])
	})

	t.Run("only for Clerk's users", func(t *testing.T) {
		me(t, server, other.Token("user_other", nil)).Want(200)
		server.User(t, "user_dev").Get(t, "/__users/me").Want(200)
		for _, sub := range []string{"user_other", "other:user_other", "user_dev", ""} {
			assert.Empty(t, clerk.history(sub), sub)
		}
	})
	assert.NotContains(t, server.Log(), clerkKey)
}
