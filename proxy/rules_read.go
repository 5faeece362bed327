package proxy

import (
	"context"
	"errors"
	"net/http"
	"time"

	"couchgate/acl"
	"couchgate/acl/rules"
	"couchgate/internal/feed"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/copies"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// rulesFor returns the rules that a caller is under in a database, or nil if there are none. An API key is under none, nor is the console.
func (p *Proxy) rulesFor(ctx context.Context, caller *ident.Caller, key databaseKey) (*appRules, error) {
	if key.shared() || caller.Key != nil || caller.Inspects {
		return nil, nil
	}
	return p.rulesOf(ctx, key.name)
}

func userDatabase(user ident.UserID, key databaseKey) couch.UserDatabase {
	return couch.UserDatabase{Tenant: key.tenant, User: user, App: key.name}
}

func (p *Proxy) copyOf(user ident.UserID, key databaseKey) *copies.Copy {
	return p.copies.Of(userDatabase(user, key), func(ctx context.Context) (*rules.Judge, string, error) { return p.judgeOf(ctx, user, key) })
}

// prepareCopy is prepare for a key that names a user's copy.
func (p *Proxy) prepareCopy(ctx context.Context, key databaseKey) (*database, error) {
	own := p.copyOf(key.copyOf, key)
	return p.newDatabase(key, own.Name()), own.Reopen(ctx)
}

// openReadable returns the database that a caller reads from: the tenant's, or under a read rule their copy of it.
// It does not bring a copy up to date.
func (p *Proxy) openReadable(ctx context.Context, caller *ident.Caller, source *database) (*database, error) {
	inForce, err := p.rulesFor(ctx, caller, source.databaseKey)
	if inForce == nil || !inForce.copied {
		return source, err
	}
	key := source.databaseKey
	key.copyOf = caller.User
	return p.open(ctx, key)
}

// openUpToDate is openReadable for a read that must show every write acknowledged so far.
func (p *Proxy) openUpToDate(ctx context.Context, caller *ident.Caller, source *database) (*database, error) {
	db, err := p.openReadable(ctx, caller, source)
	if err != nil || db.copyOf == "" {
		return db, err
	}
	return db, p.noteIfMissing(db.databaseKey, p.copyOf(db.copyOf, db.databaseKey).CatchUp(ctx))
}

// noteIfMissing has a tenant's database prepared again if an error says that it is gone. It returns the error.
func (p *Proxy) noteIfMissing(key databaseKey, err error) error {
	if transfer.Status(err) == http.StatusNotFound {
		key.copyOf = ""
		p.prepared.Drop(key)
	}
	return err
}

// forwardUnderRules is forward for a database that has rules.
func (p *Proxy) forwardUnderRules(dr *dbRequest, source *database, inForce *appRules) error {
	ctx := dr.r.Context()
	switch {
	case dr.grant.WritesDocuments:
		return p.noteIfMissing(source.databaseKey, (&judgedWrite{Proxy: p, dr: dr, source: source, copied: inForce.copied}).serve())
	case !inForce.copied || dr.grant.Action == acl.WriteDatabase || dr.grant.AsOwner:
		// Indexes and compaction concern the source, and their replies hold no document.
		return p.forward(dr, source)
	case dr.grant.LocalID != "":
		return p.forwardLocalInCopy(dr, source)
	}
	db, err := p.openUpToDate(ctx, dr.caller, source)
	if err != nil {
		return err
	}
	return p.forward(dr, db)
}

// compactCopies drops the old revisions from every user's copy of a database, where their user could otherwise go on reading them.
func (p *Proxy) compactCopies(ctx context.Context, key databaseKey) error {
	if inForce, err := p.rulesOf(ctx, key.name); inForce == nil || !inForce.copied {
		return err
	}
	names, err := p.opts.Store.UserDatabases(ctx, key.tenant, "")
	if err != nil {
		return err
	}
	for _, name := range names {
		db, found, err := p.opts.Store.DescribeUserDatabase(ctx, name)
		if found && db.Kind == couch.Copy && db.App == key.name {
			err = p.copyOf(db.User, key).Compact(ctx)
		}
		// The copy of someone who has lost their access is about to be erased.
		if err != nil && !apierr.HasStatus(err, http.StatusForbidden) {
			return err
		}
	}
	return nil
}

// forwardLocalInCopy serves a _local document. It lives in the copy because a checkpoint holds the copy's sequence,
// and among the user's own there so that couchgate's notes on the copy are out of reach.
func (p *Proxy) forwardLocalInCopy(dr *dbRequest, source *database) error {
	ctx, id := dr.r.Context(), dr.grant.LocalID
	db, err := p.openReadable(ctx, dr.caller, source)
	if err != nil {
		return err
	}
	dr.grant.Action = acl.UseOwnLocal
	body, err := p.readBody(dr.w, dr.r, dr.grant.Body)
	if err != nil {
		return err
	}
	defer body.close()
	if acl.GuardsCheckpoint(id) {
		earlierIDs := []string{"_local/" + id, "_local/" + ownLocalPrefix(dr.caller.User) + id}
		session := body.sessionID()
		keep, err := p.copyOf(dr.caller.User, db.databaseKey).UseCheckpoint(ctx, earlierIDs, session)
		if err != nil {
			return err
		}
		if !keep && session != "" {
			return writeJSON(dr.w, http.StatusCreated, map[string]any{"ok": true, "id": earlierIDs[0], "rev": "0-1"})
		}
	}
	return p.forwardBody(dr, db, body)
}

// sessionID is that of the replication whose checkpoint the body is, or "".
func (b *requestBody) sessionID() (session string) {
	if b.json != nil {
		s := b.json.scanner()
		scanMember(s, "session_id", func() { session, _ = s.String() })
	}
	return session
}

var errReadRuleAdded = apierr.Unavailable("this feed", errors.New("its app now has a read rule"))

// serveWaitingFeed serves a feed that waits, from the database that the caller may read.
func (p *Proxy) serveWaitingFeed(dr *dbRequest, source *database, access *feed.Access) error {
	ctx := dr.r.Context()
	db, err := p.openReadable(ctx, dr.caller, source)
	if err != nil {
		return err
	}
	ruleAdded := false
	if db.copyOf != "" {
		changed, stopWatching := p.opts.Registry.Watch(dr.caller.User, dr.tenant)
		defer stopWatching()
		stop, err := p.copyOf(db.copyOf, db.databaseKey).KeepUpToDate(ctx, changed)
		if err != nil {
			return p.noteIfMissing(db.databaseKey, err)
		}
		defer stop()
	} else {
		isMember := access.Allowed
		access.Allowed = func(ctx context.Context) (bool, error) {
			inForce, err := p.rulesFor(ctx, dr.caller, db.databaseKey)
			if ruleAdded = inForce != nil && inForce.copied; ruleAdded {
				err = errReadRuleAdded
			}
			if err != nil {
				return false, err
			}
			return isMember(ctx)
		}
	}
	err = p.opts.Hub.Serve(dr.w, dr.r, feed.Source{Database: db.upstream, Transport: *db, BeforeStreaming: prepareForSlowReader}, *access)
	if ruleAdded && err == nil {
		// After a broken feed PouchDB reads its checkpoint again, which is how the copy learns what the device holds.
		panic(http.ErrAbortHandler)
	}
	return err
}

// listRefused answers GET _refused with the caller's own refused edits.
func (p *Proxy) listRefused(dr *dbRequest, db *database) error {
	started := false
	send := func(text []byte) error {
		if !started {
			started = true
			setJSONHeaders(dr.w.Header())
			text = append([]byte(`{"rows":[`), text...)
		}
		_, err := dr.w.Write(text)
		return err
	}
	err := refused.Of(p.opts.Store, userDatabase(dr.caller.User, db.databaseKey)).Each(dr.r.Context(), time.Now(), func(edit []byte) error {
		if started {
			edit = append([]byte(",\n"), edit...)
		}
		return send(edit)
	})
	if err != nil {
		return transfer.PublicError(err)
	}
	return send([]byte("]}\n"))
}
