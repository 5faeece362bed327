package registry

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"couchgate/acl/rules"
	"couchgate/internal/limit"
	"couchgate/internal/registry/records"
)

// An instance that starts with older rules may be one that a rolling upgrade has not reached, or the operator may be
// going back. What tells them apart is whether an instance with the newer rules is running, so the starting one asks:
//
//	older instance                  store                  newer instance
//	  |-- raises Asked ------------->|-- change feed --------->|
//	  |<- change feed ---------------|<- raises Answered ------|
//	  | leaves the rules as they are. Without an answer, it publishes its own.
//
// Nothing is written while nobody asks, and a crash leaves no claim behind. If the newer instance was only slow,
// it finds older rules in force, and publishes its own again.

const (
	rollCallKey = "rules-roll-call"
	// designRollCallKey is the same for the files of --design-docs.
	designRollCallKey = "design-roll-call"
	rollCallWait      = 3 * time.Second
	// maxRulesVersions bounds Rules.Versions. Rules from before that many changes count as new.
	maxRulesVersions = 100
)

// rollCall counts the times that an instance has asked whether another has the rules in force.
type rollCall struct {
	records.Meta
	Asked    int `json:"asked"`
	Answered int `json:"answered"`
}

func rulesDigest(apps map[string]rules.Source) string {
	if len(apps) == 0 {
		return "none"
	}
	meant := map[string]rules.Source{}
	for app, source := range apps {
		meant[app] = source.WithoutLines()
	}
	text, _ := json.Marshal(meant) // It holds only text and numbers. The keys come out sorted.
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}

// addVersion lists rules as the newest, and reports whether they were missing.
func (r *Rules) addVersion(apps map[string]rules.Source) bool {
	if r.Stored() && len(r.Versions) == 0 && !r.Equal(apps) {
		r.Versions = []string{rulesDigest(r.Apps)} // The release that stored these kept no versions.
	}
	digest := rulesDigest(apps)
	if slices.Contains(r.Versions, digest) {
		return false
	}
	r.Versions = append(r.Versions[max(0, len(r.Versions)+1-maxRulesVersions):], digest)
	return true
}

// compareAge is negative if apps are older than the rules in force, and positive if they are newer.
// It is 0 if they are the same, or either is not among the versions. r may be nil.
func (r *Rules) compareAge(apps map[string]rules.Source) int {
	if r == nil {
		return 0
	}
	given, inForce := slices.Index(r.Versions, rulesDigest(apps)), slices.Index(r.Versions, rulesDigest(r.Apps))
	if given < 0 || inForce < 0 {
		return 0
	}
	return given - inForce
}

// isHeld reports whether an instance that started with the files in force is running.
func (r *Registry) isHeld(ctx context.Context, key string) (bool, error) {
	watcher := r.db.Watch(r.rollCalls.DocID(key))
	defer watcher.Stop()
	asked, _, err := r.rollCalls.Update(ctx, key, func(call *rollCall) error {
		call.Asked++
		return nil
	})
	if err != nil {
		return false, err
	}
	for timeout := time.After(rollCallWait); ; {
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case <-timeout:
			return false, nil
		case <-watcher.Changed():
		}
		if call, err := r.rollCalls.Load(ctx, key); err != nil || call != nil && call.Answered >= asked.Asked {
			return err == nil, err
		}
	}
}

// HoldRules keeps older rules from replacing those that this instance gave to PublishRules, until ctx ends.
func (r *Registry) HoldRules(ctx context.Context) {
	if r.ownRules == nil {
		return
	}
	r.onEachChange(ctx, func() error { return r.holdRules(ctx, *r.ownRules) }, r.rules.DocID(rulesKey), r.rollCalls.DocID(rollCallKey))
}

// DesignDocsAreHeld reports whether an instance that started with the design documents in force is running.
func (r *Registry) DesignDocsAreHeld(ctx context.Context) (bool, error) {
	return r.isHeld(ctx, designRollCallKey)
}

// HoldDesignDocs answers DesignDocsAreHeld whenever inForce says that this instance's are, until ctx ends.
func (r *Registry) HoldDesignDocs(ctx context.Context, inForce func(context.Context) (bool, error)) {
	r.onEachChange(ctx, func() error {
		if held, err := inForce(ctx); !held {
			return err
		}
		return r.answerRollCall(ctx, designRollCallKey)
	}, r.rollCalls.DocID(designRollCallKey))
}

// onEachChange does work now, and again after each change of these documents.
func (r *Registry) onEachChange(ctx context.Context, work func() error, docIDs ...string) {
	watcher := r.db.Watch(docIDs...)
	defer watcher.Stop()
	for ctx.Err() == nil {
		// An absent store is reported by the requests that it fails.
		if err := work(); err != nil && limit.SleepContext(ctx, time.Second) == nil {
			continue
		}
		select {
		case <-ctx.Done():
		case <-watcher.Changed():
		}
	}
}

func (r *Registry) holdRules(ctx context.Context, own map[string]rules.Source) error {
	inForce, err := r.Rules(ctx)
	switch {
	case err != nil:
		return err
	case inForce.compareAge(own) > 0:
		return r.updateRules(ctx, own, func(stored *Rules) bool { return stored.compareAge(own) > 0 })
	case !inForce.Equal(own):
		return nil
	}
	return r.answerRollCall(ctx, rollCallKey)
}

func (r *Registry) answerRollCall(ctx context.Context, key string) error {
	_, _, err := r.rollCalls.Update(ctx, key, func(call *rollCall) error {
		if call.Answered == call.Asked {
			return records.ErrUnchanged
		}
		call.Answered = call.Asked
		return nil
	})
	return err
}
