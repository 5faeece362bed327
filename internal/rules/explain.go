package rules

import (
	"context"
	"slices"

	"github.com/tidwall/gjson"

	eval "couchgate/acl/rules"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules/index"
	"couchgate/internal/store/leaves"
	"couchgate/internal/store/transfer"
)

// Explain says why a member may or may not read a document. A deleted one is judged as it last was.
func (s *Service) Explain(ctx context.Context, db Database, user ident.UserID, id string) (explanation eval.Explanation, err error) {
	inForce, err := s.InForce(ctx, db.App)
	if inForce == nil {
		return eval.Explanation{Operation: eval.Read, Allowed: true}, err
	}
	g := s.Gate(db)
	reader, err := g.Reader(ctx, index.Key{User: user}, nil)
	if apierr.HasStatus(err, errNotAMember.Status) {
		return explanation, apierr.NotFound("%s is not a member of this tenant", user)
	} else if err != nil {
		return explanation, err
	}
	var winner index.Leaf
	err = reader.view(func(v index.View) {
		if winner = g.index.Document(id).Winner(); winner.Values != "" {
			explanation = inForce.App.For(v.Subject).ExplainReading(winner.Values, v)
			explanation.Deleted = winner.Deleted
		}
	})
	if err == nil && winner.Values == "" {
		err = apierr.NotFound("there is no such document, or it is a design document, which everybody reads")
	}
	return explanation, err
}

// Preview is what other rules would do to one database.
type Preview struct {
	// Gained and Lost count the documents that at least one member would gain or lose, and Losers the members who would lose any.
	Gained, Lost, Losers int
	// Failing counts the documents on which the read rule fails for at least one member. Failure is an example.
	Failing int
	Failure *eval.Denial
}

// Preview compares what each member may read now with what they could under other rules. It stores nothing.
func (g *Gate) Preview(ctx context.Context, next *eval.App) (preview Preview, err error) {
	inForce, err := g.rulesInForce(ctx)
	if err != nil {
		return preview, err
	}
	before, _, err := g.scratchIndex(ctx, inForce.App)
	if err != nil {
		return preview, transfer.PublicError(err)
	}
	after, members, err := g.scratchIndex(ctx, next)
	if err != nil {
		return preview, transfer.PublicError(err)
	}
	gained, lost, failing := map[string]bool{}, map[string]bool{}, map[string]bool{}
	classes := map[string]*eval.Class{}
	for doc := range after.EachDocument {
		if values := doc.Winner().Values; classes[values] == nil {
			classes[values] = next.Class(values)
		}
	}
	for _, key := range members {
		was, _ := before.View(key)
		is, _ := after.View(key)
		losesAny := false
		for doc := range after.EachDocument {
			old := before.Document(doc.ID).Winner()
			switch had, has := !old.Deleted && was.MayRead(old), is.MayRead(doc.Winner()); {
			case had && !has:
				lost[doc.ID], losesAny = true, true
			case has && !had:
				gained[doc.ID] = true
			}
		}
		for values, class := range classes {
			if _, _, failed := is.Judge().ReadClass(class, is); failed != nil && !is.ReadsEverything() {
				failing[values], preview.Failure = true, failed
				delete(classes, values)
			}
		}
		if losesAny {
			preview.Losers++
		}
	}
	for doc := range after.EachDocument {
		if failing[doc.Winner().Values] {
			preview.Failing++
		}
	}
	preview.Gained, preview.Lost = len(gained), len(lost)
	return preview, ctx.Err()
}

// AbsentFields returns those of the fields that no live document has, and whether there is any document.
func (g *Gate) AbsentFields(ctx context.Context, fields []string) (absent []string, hasDocuments bool, err error) {
	absent = slices.Clone(fields)
	if len(absent) == 0 {
		return absent, false, nil
	}
	err = g.eachLiveWinner(ctx, eval.Projecting(fields), func(doc *index.Document) bool {
		has := gjson.Parse(doc.Winner().Values).Map()
		absent, hasDocuments = slices.DeleteFunc(absent, func(field string) bool { return has[field].Exists() }), true
		return len(absent) > 0
	})
	if err != nil {
		return nil, false, transfer.PublicError(err)
	}
	return absent, hasDocuments, nil
}

// eachLiveWinner reads the source's live documents as app projects them, design documents aside, until visit returns false.
func (g *Gate) eachLiveWinner(ctx context.Context, app *eval.App, visit func(*index.Document) bool) (err error) {
	for page := (&sourcePage{more: true}); page.more; {
		if page, err = g.readPage(ctx, page.seq, app, true); err != nil {
			return err
		}
		for _, row := range page.rows {
			i := slices.Index(row.known, true)
			if i >= 0 && !row.leaves[i].Deleted && !leaves.IsDesign(row.id) && !visit(&index.Document{ID: row.id, Leaves: row.leaves[i : i+1]}) {
				return nil
			}
		}
	}
	return nil
}

// scratchIndex has the live winners of the source under some rules, with every member as a reader.
func (g *Gate) scratchIndex(ctx context.Context, app *eval.App) (x *index.Index, members []index.Key, err error) {
	tenant, err := g.opts.Registry.Tenant(ctx, g.Tenant)
	if err != nil || tenant == nil {
		return nil, nil, err
	}
	source := app.Source()
	entries := []index.Entry{{Rules: &source}}
	for i, member := range tenant.Members {
		subject, err := g.subjectOf(ctx, tenant, member.User, app.ReadUsesUserRecord())
		if err != nil {
			return nil, nil, err
		}
		members = append(members, index.Key{User: member.User})
		entries = append(entries, index.Entry{Reader: &index.Reader{Key: members[i], Number: int32(i + 1), Subject: subject}})
	}
	err = g.eachLiveWinner(ctx, app, func(doc *index.Document) bool {
		entries = append(entries, index.Entry{Document: doc})
		return true
	})
	if err != nil {
		return nil, nil, err
	}
	x = index.New(g.signer)
	return x, members, x.Apply(1, entries)
}
