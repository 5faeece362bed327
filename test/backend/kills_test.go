package backend_test

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/events"
	"couchgate/test/harness"
	"couchgate/test/tap"
)

// change is what a receiver must come to hear of.
type change struct{ tenant, doc string }

// failAThird fails a third of all attempts, at random, but no event more than five times.
// Among thousands of events one would otherwise fail so often that its next retry is minutes away.
func failAThird() func(events.Event) int {
	var mu sync.Mutex
	failures := map[string]int{}
	return func(e events.Event) int {
		mu.Lock()
		defer mu.Unlock()
		if rand.N(3) > 0 || failures[e.ID] == 5 {
			return 204
		}
		failures[e.ID]++
		return 503
	}
}

func TestEveryLastRevisionAndRemovalIsDeliveredThroughKills(t *testing.T) {
	harness.WithRaceDetector(t)
	t.Parallel()
	tenants, kills := 16, 4
	if harness.Soak() {
		tenants, kills = 200, 20
	}
	r := newReceiver(t, failAThird())
	store, flags := tap.Start(t), []string{"--dev", "--max-tenants-per-user", "1000", "--config", settingsFile(t, r.URL)}
	instances := []*harness.Server{store.Store.Start(t, flags...), store.Store.Start(t, flags...)}
	for _, instance := range instances {
		instance.Restart() // It now has a fixed port, as in production, and so knows its own lease after a kill.
	}
	root := instances[0].Admin(t, "root")
	instances[0].User(t, "guest").Get(t, "/__users/me").Want(200)
	teams, revs, removals := make([]string, tenants), map[change]string{}, map[string]int{}
	for i := range teams {
		teams[i] = newTeam(t, root)
		root.Get(t, "/t/"+teams[i]+"/jobs").Want(200)
	}

	// Each round writes through the instance that stays up, and kills the other in the middle.
	for round := range kills {
		victim, client := instances[round%2], root.At(instances[(round+1)%2])
		killAt := rand.N(tenants)
		for i, team := range teams {
			if i == killAt {
				victim.Kill()
			}
			writer, path, written := client, "/t/"+team+"/jobs/", change{team, fmt.Sprint("doc", rand.N(3))}
			if i%4 == 0 {
				writer, path = store.Direct, "/"+url.QueryEscape(store.Store.Prefix+"$"+strings.TrimPrefix(team, "tenant_")+"$jobs")+"/"
			}
			body := doc{"round": round}
			if revs[written] != "" {
				body["_rev"] = revs[written]
			}
			revs[written] = writer.Put(t, path+written.doc, body).Want(201).String("rev")
			if rand.N(10) == 0 {
				client.Put(t, "/__tenants/"+team+"/members/guest", doc{"role": "member"}).Want(200)
				client.Delete(t, "/__tenants/"+team+"/members/guest").Want(200)
				removals[team]++
			}
		}
		victim.Restart()
	}

	lastRevs := func() (map[change]string, map[string]int) {
		heard, removed, seen := map[change]string{}, map[string]int{}, map[string]bool{}
		for _, e := range r.events() {
			if e.Type == events.DocumentChanged {
				heard[change{string(e.Tenant), e.DocID}] = e.Rev
			} else if e.Type == "member.removed" && !seen[e.ID] {
				removed[string(e.Tenant)]++
			}
			seen[e.ID] = true
		}
		return heard, removed
	}
	defer func() {
		heard, removed := lastRevs()
		assert.Equal(t, revs, heard)
		assert.Equal(t, removals, removed, "a repeat has the same id, and no two removals do")
		t.Logf("%d documents, %d deliveries", len(revs), len(r.events()))
	}()
	harness.Until(t, "the receiver has everything", func() bool {
		heard, removed := lastRevs()
		return assert.ObjectsAreEqual(revs, heard) && assert.ObjectsAreEqual(removals, removed)
	})
}

func TestAnotherInstanceTakesOverFromOneThatStaysDead(t *testing.T) {
	t.Parallel()
	r := newReceiver(t, func(events.Event) int { return 204 })
	flags := []string{"--dev", "--config", settingsFile(t, r.URL)}
	first := harness.Start(t, flags...)
	ann := first.User(t, "ann")
	ann.Put(t, "/jobs/before", doc{}).Want(201)
	r.await(t, "document.changed jobs before")

	second := first.Store.Start(t, flags...)
	first.Kill()
	killed := time.Now()
	ann.At(second).Put(t, "/jobs/after", doc{}).Want(201)
	r.await(t, "document.changed jobs after")
	t.Logf("taken over after %s", time.Since(killed).Round(time.Second))
}
