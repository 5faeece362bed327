package rules

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"couchgate/internal/ident"
	"couchgate/internal/rules/index"
	refusedlog "couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// The registry's format 2 gave each user under a read rule a copy of what they could read, and their devices synced with that.
// So a copy's leaves are what those devices may hold, and the index takes over the ones that the source does not explain.
// Each step can be repeated, also by two instances at once, and a copy is deleted last.

const migratedAtOnce = 4

// InUse is false while no app has ever had rules, so that nothing is kept beside any database.
func (s *Service) InUse(ctx context.Context) (bool, error) {
	published, err := s.opts.Registry.Rules(ctx)
	return published != nil || len(s.opts.DefaultRules) > 0, err
}

// MigrateCopies migrates and deletes format 2's copies. It must end before a request is served.
func (s *Service) MigrateCopies(ctx context.Context) error {
	if published, err := s.opts.Registry.Rules(ctx); published == nil {
		return err
	}
	names, err := s.opts.Store.UserDatabases(ctx, "", "")
	names = slices.DeleteFunc(names, func(name string) bool { return s.opts.Store.KindOf(name) != couch.Copy })
	if len(names) == 0 {
		return err
	}
	progress := func(done int64) {
		s.opts.Logger.InfoContext(ctx, "migrating users' copies", "done", done, "of", len(names))
	}
	progress(0)
	var done, loggedAt atomic.Int64
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(migratedAtOnce)
	for _, name := range names {
		group.Go(func() error {
			if err := transfer.Retry(groupCtx, func() error { return s.migrateCopy(groupCtx, name) }); err != nil {
				return fmt.Errorf("migrating the copy %s, which the next start resumes: %w", name, err)
			}
			if count, now := done.Add(1), time.Now().Unix(); loggedAt.Swap(now) != now || count == int64(len(names)) {
				progress(count)
			}
			return nil
		})
	}
	return group.Wait()
}

func (s *Service) migrateCopy(ctx context.Context, name string) error {
	store := s.opts.Store
	db, described, err := store.DescribeUserDatabase(ctx, name)
	if described {
		err = s.Gate(Database{db.Tenant, db.App}).takeOverCopy(ctx, db.User)
	}
	if err == nil {
		return store.DeleteUserDatabase(ctx, name)
	}
	if _, described, failed := store.DescribeUserDatabase(ctx, name); failed == nil && !described {
		return nil // Another instance has finished it.
	}
	return err
}

func (g *Gate) oldCopy(user ident.UserID) transfer.Database {
	return transfer.Database{Transport: g.transport(couch.AsAdmin), Name: g.opts.Store.UserDatabaseName(g.describe(couch.Copy, user))}
}

func (g *Gate) takeOverCopy(ctx context.Context, user ident.UserID) error {
	tenant, err := g.opts.Registry.FreshTenant(ctx, g.Tenant)
	if err != nil || tenant == nil || tenant.Purged || tenant.Membership(user).Role == "" {
		return err
	}
	if err := g.opts.Store.EnsureDatabase(ctx, g.Tenant, g.App); err != nil {
		return err
	}
	r, err := g.Reader(ctx, index.Key{User: user}, nil)
	if err != nil {
		return err
	}
	old := g.oldCopy(user)
	for since, more := "", true; more; {
		page, err := old.Changes(ctx, since, pageRows)
		if err == nil {
			err = r.adopt(ctx, old, page.Documents)
		}
		if err != nil {
			return err
		}
		since, more = page.Since, len(page.Documents) >= pageRows
	}
	// A user's own _local documents have the same ids in the source. A checkpoint's sequence means nothing there.
	err = old.Each(ctx, "_local_docs", "_local/viewer-", func(id string, doc json.RawMessage) error {
		if transfer.IsCheckpoint(doc) {
			return nil
		}
		return g.source.Call(ctx, http.MethodPut, couch.DocumentPath(id), doc, nil)
	})
	if err != nil {
		return err
	}
	return g.UpgradeRefused(ctx, user)
}

// adopt tells the index of those leaves of a copy that are in none of the histories that the reader is shown.
func (r *Reader) adopt(ctx context.Context, old transfer.Database, held []transfer.Leaves) error {
	ids := make([]string, len(held))
	for i, doc := range held {
		ids[i] = doc.ID
	}
	shown, err := r.Show(ids...)
	if err != nil {
		return err
	}
	unknown, err := r.unknownRevisions(ctx, shown, held)
	if err != nil {
		return err
	}
	var differing, genuine []transfer.Leaves
	for i, revs := range unknown {
		if len(revs) > 0 {
			differing = append(differing, transfer.Leaves{ID: ids[i], Revs: revs})
		}
		if revs = slices.DeleteFunc(slices.Clone(revs), func(rev string) bool { return r.signer.IsMadeUp(ids[i], rev) }); len(revs) > 0 {
			genuine = append(genuine, transfer.Leaves{ID: ids[i], Revs: revs})
		}
	}
	if len(differing) == 0 {
		return nil
	}
	// What the source has lost must stay on the devices, which push it back.
	lacked, err := r.source.Missing(ctx, genuine)
	if err != nil {
		return err
	}
	r.state.Lock()
	purged := r.head.Purges > 0
	r.state.Unlock()
	lost := map[string][]string{}
	for _, doc := range lacked {
		if !purged {
			lost[doc.ID] = doc.Revs
		}
	}
	var onDevice, deletions []index.OnDevice
	err = old.Read(ctx, differing, func(doc transfer.Document) error {
		for _, leaf := range doc.Revisions {
			if slices.Contains(lost[doc.ID], leaf.Rev) {
				continue
			}
			held := index.OnDevice{Reader: r.key, ID: doc.ID, History: historyOf(string(leaf.JSON))}
			if onDevice = append(onDevice, held); gjson.GetBytes(leaf.JSON, "_deleted").Bool() && !r.signer.IsMadeUp(doc.ID, leaf.Rev) {
				deletions = append(deletions, held)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.store(ctx, func(d *draft) error {
		if d.OnDevice, d.Deletions = append(d.OnDevice, onDevice...), append(d.Deletions, deletions...); len(lost) > 0 {
			d.beginRecovery(time.Now())
			d.changesHead = true
		}
		return nil
	})
}

// UpgradeRefused rewrites the refused edits that format 2 kept for a user. Their copy, if there is one, has the ancestors.
func (g *Gate) UpgradeRefused(ctx context.Context, user ident.UserID) error {
	return g.Refused(user).Upgrade(ctx, time.Now(), func(edit *refusedlog.Edit) (err error) {
		plain := edit.Rev == "" || g.signer.IsMadeUp(edit.ID, edit.Rev)
		if edit.Rev != "" {
			if edit.History, err = ancestry(ctx, g.oldCopy(user), edit.Name); err != nil {
				return err
			}
			lacked, err := g.source.Missing(ctx, []transfer.Leaves{{ID: edit.ID, Revs: []string{edit.Rev}}})
			if err != nil {
				return err
			}
			plain = plain || len(lacked) == 0
		}
		// A plain write is kept under its parent's revision, and needs one of its own.
		if plain {
			edit.History = edit.History.Child(leaves.Join(countOf(edit.Rev)+1, fmt.Sprintf("%.16x", sha256.Sum256(edit.Doc))))
		}
		return nil
	})
}

// ancestry is the history of a revision, as far as a database knows it.
func ancestry(ctx context.Context, db transfer.Database, name refusedlog.Name) (leaves.History, error) {
	var all json.RawMessage
	if err := db.Call(ctx, http.MethodGet, couch.DocumentPath(name.ID)+"?open_revs=all&revs=true", nil, &all); err != nil && !transfer.IsMissing(err) {
		return nil, err
	}
	for _, leaf := range gjson.ParseBytes(all).Array() {
		history := historyOf(leaf.Get("ok").Raw)
		if i := slices.Index(history, name.Rev); i >= 0 {
			return history[i:], nil
		}
	}
	return leaves.History{name.Rev}, nil
}
