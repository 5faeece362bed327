package browser_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
	"couchgate/test/issuer"
)

// COUCHGATE_TEST_SCREENSHOTS names a folder that gets a picture of each page.
func TestAnAdministratorDoesEachTaskOfTheConsole(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for name, viewport := range map[string]harness.Doc{"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}} {
		t.Run(name, func(t *testing.T) {
			if name == "phone" && !harness.Soak() {
				t.Skip("the same tasks in a narrow window: needs COUCHGATE_SOAK=1")
			}
			t.Parallel()
			receiver, settings := startReceiver(t), filepath.Join(t.TempDir(), "couchgate.yaml")
			const hook = "webhooks: [{name: mailer, url: %s/hook, secret: whsec_%032d, app: hooked, types: [document.changed], retry-for: 0s}]"
			require.NoError(t, os.WriteFile(settings, fmt.Appendf(nil, hook, receiver, 0), 0o600))
			provider := issuer.Start(t)
			args := []string{
				"--issuer", provider.URL, "--organizations", "auth0",
				"--dev", "--base-path", "/below/here", "--config", settings, "--audit-days", "30", "--clock-skew", "0s",
				"--rules", filepath.Join(harness.Root(t), "test", "browser", "testdata", "rules"),
			}
			server := harness.Start(t, args...)
			input := harness.Doc{
				"chromium": harness.Chromium(t), "url": server.URL, "receiver": receiver,
				"viewport": viewport, "screenshots": os.Getenv("COUCHGATE_TEST_SCREENSHOTS"),
				"organizationToken": provider.Token("olga", harness.Doc{"name": "Olga", "org_id": "org_1", "org_name": "acme"}),
			}
			// What others change under an open page does not depend on the window's size.
			if name == "desktop" {
				input["otherUrl"], input["expired"] = server.Store.Start(t, args...).URL, server.DevToken(t, harness.Doc{"sub": "late", "ttl": 1})
			}

			script := harness.StartNode(t, "console/all.mjs", input)
			for step := ""; step != "done"; {
				step = script.Receive().String("")
				t.Log(step)
			}
			script.Wait(t).Want(0)
		})
	}
}

// startReceiver serves a webhook at /hook, which fails until /mend is asked for. /taken lists the documents that it has taken.
func startReceiver(t *testing.T) (url string) {
	t.Helper()
	var mu sync.Mutex
	mended, taken := false, []string{}
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		var event struct {
			ID string `json:"doc_id"`
		}
		switch {
		case r.URL.Path != "/hook":
			mended = mended || r.URL.Path == "/mend"
			_ = json.NewEncoder(w).Encode(taken)
		case !mended || json.NewDecoder(r.Body).Decode(&event) != nil:
			w.WriteHeader(http.StatusGone)
		default:
			taken = append(taken, event.ID)
		}
	}))
	t.Cleanup(receiver.Close)
	return receiver.URL
}
