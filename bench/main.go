// Command bench measures couchgate beside its baselines, on loopback, and says
// which targets are met. It needs Linux, since it reads processes' use from /proc.
//
// COUCHGATE_TEST_COUCHDB_URL names a CouchDB on this machine that nothing else
// is using. Without one, only the embedded store's rows are run.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// scale is how much work each row does.
type scale struct {
	rounds int
	// window is how long one contender is under load in one round.
	window time.Duration
	// active users each have a token and a database. Registries come in three sizes, a factor of ten apart.
	active    int
	devices   int
	documents int
	// longFeed is the size of the larger database whose pages of changes are timed.
	longFeed      int
	attachmentMiB int
	// storeMiB is the size of the store from which a user is purged.
	storeMiB int
	// calls is how often each back-office route is called in one round.
	calls int
}

var (
	fullScale  = scale{rounds: 5, window: time.Second, active: 1000, devices: 10_000, documents: 10_000, longFeed: 1_000_000, attachmentMiB: 200, storeMiB: 500, calls: 5}
	quickScale = scale{rounds: 2, window: 200 * time.Millisecond, active: 20, devices: 200, documents: 500, longFeed: 20_000, attachmentMiB: 8, storeMiB: 10, calls: 2}
)

// fewRounds is for work that takes many seconds each time.
func (s scale) fewRounds() int { return min(s.rounds, 3) }

// row is a group of figures that share their set-up.
type row struct {
	name         string
	needsCouchDB bool
	run          func(*bench)
}

// pick is a row to run, and its rounds.
type pick struct {
	row
	rounds int
}

var rows = []row{
	{"deliver", true, (*bench).deliverRow},
	{"deliver-small", true, (*bench).deliverSmallRow},
	{"deliver-large", true, (*bench).deliverLargeRow},
	{"deliver-embedded", false, (*bench).deliverEmbeddedRow},
	{"deliver-earlier", true, (*bench).earlierDeliverRow},
	{"documents", true, (*bench).documentRow},
	{"documents-earlier", true, (*bench).earlierDocumentRow},
	{"pouchdb", true, (*bench).pouchRow},
	{"first-sync", true, (*bench).firstSyncRow},
	{"subsets", true, (*bench).subsetsRow},
	{"offline-push", true, (*bench).offlinePushRow},
	{"watch", false, (*bench).watchRow},
	{"wake", true, (*bench).wakeRow},
	{"idle", true, (*bench).idleRow},
	{"removal", false, (*bench).removalRow},
	{"attachment", false, (*bench).attachmentRow},
	{"embedded", false, (*bench).embeddedRow},
	{"rules", false, (*bench).rulesRow},
	{"rules-deliver", false, (*bench).rulesDeliverRow},
	{"merging", false, (*bench).mergingRow},
	{"relations", false, (*bench).relationsRow},
	{"views", false, (*bench).viewsRow},
	{"isolation", false, (*bench).isolationRow},
	{"purge", false, (*bench).purgeRow},
	{"gc", false, (*bench).gcRow},
	{"growth", false, (*bench).growthRow},
	{"sign-in", false, (*bench).signInRow},
	{"virtual", false, (*bench).virtualRow},
	{"backoffice", false, (*bench).backOfficeRow},
	{"all-tenants", false, (*bench).allTenantsRow},
}

func main() {
	log.SetFlags(log.Ltime)
	if upstream := os.Getenv(bareProxyVariable); upstream != "" {
		log.Fatal(serveBareProxy(upstream))
	}
	var names []string
	for _, r := range rows {
		names = append(names, r.name)
	}
	picked := flag.String("rows", strings.Join(names, ","), "the rows to run; wake:2 gives that row two rounds")
	store := flag.String("store", "", "couchdb or embedded, for the rows that run on both")
	only := flag.String("only", "", "a regular expression for the parts to run of the rows about rules")
	quick := flag.Bool("quick", false, "run at a small scale, to try the benchmark itself")
	rounds := flag.Int("rounds", 0, "how often to repeat each measurement, in place of the scale's own number")
	binary := flag.String("binary", "", "a couchgate to measure, in place of building one")
	earlier := flag.String("earlier", "", "an earlier build of couchgate, as one more baseline for the rows deliver-small, deliver-embedded, deliver-earlier, documents-earlier and pouchdb")
	chart := flag.String("chart", "bin/wake-up.svg", "where to write the chart of wake-up times")
	limit := flag.Duration("limit", time.Hour, "give up after this long")
	flag.Parse()

	b := &bench{scale: fullScale, binary: *binary, earlier: *earlier, chart: *chart}
	var err error
	if b.only, err = regexp.Compile(*only); err != nil {
		log.Fatalf("-only: %v", err)
	}
	var known bool
	if b.onlyStore, known = map[string]storeKind{"": "", "couchdb": onCouchDB, "embedded": onEmbedded}[*store]; !known {
		log.Fatalf("-store is couchdb or embedded, not %q", *store)
	}
	if *quick {
		b.scale = quickScale
	}
	b.rounds = cmp.Or(max(*rounds, 0), b.rounds)
	for choice := range strings.SplitSeq(*picked, ",") {
		name, own, given := strings.Cut(choice, ":")
		i := slices.Index(names, name)
		if i < 0 {
			log.Fatalf("no row is named %q; there are %s", name, strings.Join(names, ", "))
		}
		repeats, err := strconv.Atoi(own)
		if given && (err != nil || repeats < 1) {
			log.Fatalf("%q needs a number of rounds after its colon", choice)
		}
		b.picked = append(b.picked, pick{rows[i], cmp.Or(repeats, b.rounds)})
	}
	if err := b.runWithin(*limit); err != nil {
		log.Fatal(err)
	}
}

// runWithin prints what was measured even if some rows failed. A missed target is no failure.
func (b *bench) runWithin(limit time.Duration) error {
	if runtime.GOOS != "linux" {
		return errors.New("the benchmark needs Linux: it reads memory and CPU time from /proc")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the run reached its -limit of %s", limit))
	defer cancel()
	b.ctx = ctx

	began := time.Now()
	err := b.scoped(func() {
		b.setUp(os.Getenv("COUCHGATE_TEST_COUCHDB_URL"))
		for _, r := range b.picked {
			if r.needsCouchDB && b.couch == nil {
				b.leaveOut("the row %q, which needs CouchDB", r.name)
				continue
			}
			log.Printf("row %s", r.name)
			b.rounds = r.rounds
			if err := b.scoped(func() { r.run(b) }); err != nil {
				b.leaveOut("the rest of the row %q, which failed", r.name)
				b.failures = append(b.failures, fmt.Errorf("row %s: %w", r.name, err))
				check(context.Cause(ctx))
			}
		}
	})
	b.print(os.Stdout, time.Since(began))
	return errors.Join(append(b.failures, err)...)
}
