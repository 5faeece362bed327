package backoffice_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
	"couchgate/test/tap"
)

func codeAndKey(reply *harness.Reply) string { return reply.String("code") + " " + reply.String("key") }

func TestAKeyReplaysItsFirstSuccess(t *testing.T) {
	o := open(t)
	path, client := systemPath("crm/7"), keyed(o.Client, "key one, 100%")
	created := client.Post(t, path, doc{"name": "Max", "email": "Max@example.com"}).Want(201)
	assert.Regexp(t, `^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`, created.String("client_uuid"))
	assert.Equal(t, []string{system, "crm/7", "Max", "max@example.com"},
		[]string{created.String("system_uuid"), created.String("system_user_id"), created.String("name"), created.String("email")})
	assert.Equal(t, created.String("id"), o.Patch(t, "/users/"+created.String("client_uuid"), doc{"name": "Changed"}).Want(200).String("id"))
	assert.Equal(t, created.String("id"), o.identify(t, doc{"email": "max@example.com"}).Want(200).String("data.userId"))

	o.server.Restart()
	for _, instance := range []*harness.Server{o.server, o.server.Store.Start(t, "--dev")} {
		replay := client.At(instance).Post(t, path, `{ "email": "Max@example.com", "name": "M\u0061x" }`).Want(201)
		assert.Equal(t, created.Text(), replay.Text())
		assert.Equal(t, "true", replay.Header.Get("Idempotent-Replayed"))
	}

	const reused, duplicate = "COMMON_409 IDEMPOTENCY_KEY_REUSED_WITH_DIFFERENT_PAYLOAD", "USER_101 USER_CREATE_ALREADY_EXISTS"
	same := doc{"name": "Max", "email": "Max@example.com"}
	assert.Equal(t, reused, codeAndKey(client.Post(t, path, doc{"name": "Other"}).Want(409)))
	assert.Equal(t, reused, codeAndKey(client.Post(t, systemPath("8"), same).Want(409)))
	assert.Equal(t, duplicate, codeAndKey(keyed(o.newKey(t), "key one, 100%").Post(t, path, same).Want(400)), "a key belongs to its caller")

	again := keyed(o.Client, "two")
	assert.Equal(t, duplicate, codeAndKey(again.Post(t, strings.Replace(path, system, strings.ToUpper(system), 1), same).Want(400)))
	assert.Equal(t, "USER_102 USER_CREATE_EMAIL_TAKEN", codeAndKey(again.Post(t, systemPath("8"), same).Want(409)))
	again.Post(t, systemPath("8"), doc{"name": "A refusal binds no key", "email": nil}).Want(201)
	keyed(o.Client, "").Post(t, strings.Replace(path, "6f1c", "0000", 1), doc{"name": "Another system"}).Want(201)

	o.Delete(t, "/users/"+created.String("id")).Want(204)
	assert.Equal(t, created.Text(), client.Post(t, path, same).Want(201).Text())
	assert.NotEqual(t, created.String("id"), keyed(o.Client, "").Post(t, path, same).Want(201).String("id"))
}

func TestIdempotentCreationChecksItsInput(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	good := doc{"name": "Max"}
	for _, client := range []*harness.Client{o.Client, o.With("Idempotency-Key", "")} {
		assert.Equal(t, "COMMON_400 IDEMPOTENCY_KEY_REQUIRED", codeAndKey(client.Post(t, systemPath("1"), good).Want(400)))
	}
	client := keyed(o.Client, strings.Repeat("k", 128))
	for _, reply := range []*harness.Reply{
		keyed(o.Client, strings.Repeat("k", 129)).Post(t, systemPath("1"), good), keyed(o.Client, "é").Post(t, systemPath("1"), good),
		client.Post(t, "/api/v1/user/not-a-uuid/1", good), client.Post(t, systemPath(strings.Repeat("1", 256)), good), client.Post(t, systemPath("\n"), good),
		client.Post(t, systemPath("1"), doc{}), client.Post(t, systemPath("1"), doc{"name": " "}), client.Post(t, systemPath("1"), doc{"name": "M", "email": "no"}),
	} {
		assert.Equal(t, "COMMON_422 VALIDATION_ERROR", codeAndKey(reply.Want(422)))
	}
	client.Post(t, systemPath("1"), good).Want(201)
}

func TestIdempotentCreationIsLoggedAndCounted(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--metrics-listen", "127.0.0.1:0", "--max-json-size", "4KiB")
	client := keyed(o.Client, "k").With("X-Request-Id", "trace")
	id := client.Post(t, systemPath("1"), doc{"name": "Max"}).Want(201).String("client_uuid")
	client.Post(t, systemPath("1"), doc{"name": "Max"}).Want(201)
	keyed(client, "").Post(t, systemPath("1"), doc{"name": "Max"}).Want(400)
	client.Post(t, systemPath("1"), doc{}).Want(422)
	assert.Equal(t, "COMMON_413", client.Post(t, systemPath("1"), doc{"name": strings.Repeat("x", 5000)}).Want(413).String("code"))

	scraper := harness.NewClient(o.server.Logged("serving_metrics")[0].String("url"))
	harness.Until(t, "the last request is counted", func() bool { return strings.Contains(scraper.Get(t, "").Text(), `status="413"`) })
	metrics := scraper.Get(t, "").Text()
	assert.Contains(t, metrics, `http_requests_total{method="POST",path_template="/api/v1/user",status="201"} 2`)
	assert.Contains(t, metrics, `http_request_duration_seconds_count{method="POST",path_template="/api/v1/user",status="400"} 1`)
	assert.Contains(t, metrics, `db_operation_duration_seconds_count`)

	for message, want := range map[string]doc{
		"create_user_requested":         {"level": "INFO", "system_user_id": "1", "system_uuid": system},
		"create_user_persisted":         {"level": "INFO", "client_uuid": id},
		"create_user_succeeded":         {"level": "INFO", "client_uuid": id},
		"create_user_idempotent_replay": {"level": "INFO", "key": "k"},
		"create_user_duplicate":         {"level": "WARN", "system_user_id": "1"},
		"validation_error":              {"level": "WARN"},
		"request_body_limit_exceeded":   {"level": "WARN"},
	} {
		if lines := o.server.Logged(message); assert.NotEmpty(t, lines, message) {
			assert.Subset(t, lines[0].Doc(""), with(want, "request_id", "trace"), message)
		}
	}
	assert.Regexp(t, `"request_done","method":"POST","path":"/api/v1/user/[^"]+","status":201,"elapsed_ms":[\d.]+,"request_id":"trace"`, o.server.Log())
}

func TestIdempotentCreationIsRateLimitedForEachKey(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--api-rate-limit", "1")
	var refused *harness.Reply
	harness.Until(t, "a request is refused", func() bool {
		refused = keyed(o.Client, "k").Post(t, systemPath("1"), doc{"name": "Max"}).Want(201, 429)
		return refused.Status == 429
	})
	assert.Equal(t, "1", refused.Header.Get("Retry-After"))
	assert.Equal(t, "COMMON_429", refused.String("code"))
	keyed(o.newKey(t), "").Post(t, systemPath("2"), doc{"name": "Other"}).Want(201)
}

func TestARetryCompletesACreationWhoseReplyWasNeverStored(t *testing.T) {
	store := tap.Start(t)
	o := openOn(t, store.Store)
	store.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, "/idempotency:") && len(store.Seen(`^PUT .*/idempotency`)) > 1 {
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
	client := keyed(o.Client, "k")
	client.Post(t, systemPath("1"), doc{"name": "Max"}).Want(503)
	store.Intercept(nil)
	made := o.list(t, "name=Max").Pluck("items", "id")
	assert.Equal(t, made, []string{client.Post(t, systemPath("1"), doc{"name": "Max"}).Want(201).String("id")})
}

func TestKeysExpireAfterADayAndAreRemoved(t *testing.T) {
	store := tap.Start(t)
	o := openOn(t, store.Store)
	registry := "/" + store.Store.Prefix + "_registry"
	stored := func() []harness.JSON {
		return store.Direct.Get(t, registry+`/_all_docs?include_docs=true&startkey=%22idempotency:%22&endkey=%22idempotency%3B%22`).Want(200).Items("rows")
	}
	expireAll := func() {
		for _, row := range stored() {
			store.Direct.Put(t, registry+"/"+row.String("id"), with(row.Doc("doc"), "expiresAt", "2020-01-01T00:00:00Z")).Want(201)
		}
	}
	keyed(o.Client, "k").Post(t, systemPath("1"), doc{"name": "First"}).Want(201)
	expiry, err := time.Parse(time.RFC3339, stored()[0].String("doc.expiresAt"))
	assert.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(24*time.Hour), expiry, 10*time.Minute)

	expireAll()
	keyed(o.Client, "k").Post(t, systemPath("2"), doc{"name": "Second"}).Want(201)
	expireAll()
	live := keyed(o.Client, "live").Post(t, systemPath("3"), doc{"name": "Third"}).Want(201).Text()
	o.server.Restart()
	harness.Until(t, "only the live key is left", func() bool { return len(stored()) == 1 })
	assert.Equal(t, live, keyed(o.Client, "live").Post(t, systemPath("3"), doc{"name": "Third"}).Want(201).Text())
}
