package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"couchgate/test/issuer"
)

// bench is one run: its settings, what it has started, and what it has found.
type bench struct {
	scale
	report
	ctx           context.Context
	picked        []pick
	binary, chart string
	// earlier is another build to compare with, or empty.
	earlier string
	// onlyStore, unless empty, and only narrow what the picked rows do.
	onlyStore storeKind
	only      *regexp.Regexp
	failures  []error

	dir string
	// prefix starts the name of everything that the run makes in CouchDB.
	prefix string
	// couch is nil without a CouchDB.
	couch  *couchDB
	issuer *issuer.Issuer
	// tokens are kept by user and device, since signing is slow.
	tokens sync.Map
	// deployments are seeded once, for all rows.
	deployments map[deploymentKey]*benchStore
	made        int
	cleanups    []func()
}

func (b *bench) setUp(couchURL string) {
	b.dir = must(os.MkdirTemp("", "couchgate-bench"))
	b.cleanup(func() { check(os.RemoveAll(b.dir)) })
	b.prefix = "bench" + strings.ToLower(rand.Text()[:6])
	b.deployments = map[deploymentKey]*benchStore{}
	b.issuer = issuer.New(issuer.Options{})
	b.cleanup(b.issuer.Close)
	b.describeMachine()

	if b.binary == "" {
		log.Print("building couchgate")
		b.binary = filepath.Join(b.dir, "couchgate")
		build := exec.CommandContext(b.ctx, "go", "build", "-o", b.binary, "couchgate/cmd/couchgate")
		build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
		check(build.Run())
	}
	if couchURL == "" {
		expect(b.onlyStore != onCouchDB, "-store couchdb needs COUCHGATE_TEST_COUCHDB_URL")
		b.leaveOut("every figure on CouchDB and every comparison with it: set COUCHGATE_TEST_COUCHDB_URL")
		return
	}
	b.connectCouchDB(couchURL)
}

// failure is a panic that ends a row. A measurement is of no use after any error, so none is handled.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func expect(ok bool, format string, args ...any) {
	if !ok {
		check(fmt.Errorf(format, args...))
	}
}

func try(work func()) (err error) {
	defer func() {
		if r := recover(); r != nil {
			failed, ok := r.(failure)
			if !ok {
				panic(r)
			}
			err = failed.error
		}
	}()
	work()
	return nil
}

// cleanup has undo run at the end of the innermost scope.
func (b *bench) cleanup(undo func()) { b.cleanups = append(b.cleanups, undo) }

// scoped runs work, and then the clean-ups that it asked for.
func (b *bench) scoped(work func()) (err error) {
	outer := len(b.cleanups)
	defer func() {
		for _, undo := range slices.Backward(b.cleanups[outer:]) {
			err = errors.Join(err, try(undo))
		}
		b.cleanups = b.cleanups[:outer]
	}()
	return try(work)
}

// each calls work for 0 to n-1, on that many goroutines, and stops at the first failure.
func each(n, workers int, work func(i int)) {
	var next atomic.Int64
	var first atomic.Pointer[error]
	var all sync.WaitGroup
	for range min(n, workers) {
		all.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && first.Load() == nil; i = int(next.Add(1)) - 1 {
				if err := try(func() { work(i) }); err != nil {
					first.CompareAndSwap(nil, &err)
				}
			}
		})
	}
	all.Wait()
	if err := first.Load(); err != nil {
		check(*err)
	}
}

// interleave gives each contender a turn in every round. Each round starts with another, and every
// second one runs backwards, so that a drift in the machine's speed and a forerunner's leftovers fall on all alike.
func interleave[C, R any](b *bench, rounds int, contenders []C, measure func(C) R) [][]R {
	results := make([][]R, len(contenders))
	for round := range rounds {
		for turn := range contenders {
			check(context.Cause(b.ctx))
			if round%2 == 1 {
				turn = len(contenders) - 1 - turn
			}
			i := (round/2 + turn) % len(contenders)
			results[i] = append(results[i], measure(contenders[i]))
		}
	}
	return results
}

func pluck[T, V any](from []T, field func(T) V) []V {
	values := make([]V, len(from))
	for i, item := range from {
		values[i] = field(item)
	}
	return values
}
