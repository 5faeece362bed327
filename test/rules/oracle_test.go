package rules_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/test/harness"
)

// oracle asks the same of a database with rules and of a plain one, which it fills with only what the reader may read.
type oracle struct {
	*testing.T
	team
	*world
	readers []*oracleReader
	plains  int
	// met counts the kinds of case that came up, and wrong holds the requests that have been reported.
	met   map[string]int
	wrong map[string]bool
}

type oracleReader struct {
	person
	client *harness.Client
	db     string
	// known holds each revision that they have ever been shown, or have been shown a descendant of.
	known map[string]bool
	// plain is the database to compare with. It has the reader's made-up leaves too, once those are checked.
	plain      string
	tombstones map[string]bool
}

func TestAReaderGetsTheRepliesOfADatabaseWithOnlyWhatTheyMayRead(t *testing.T) {
	t.Parallel()
	const own = "doc.assignee == user.id || doc.group in user.groups"
	for name, read := range map[string]string{"fields": own, "relations": "doc.type == 'project' ? " + own + " : readable(doc.parent)"} {
		t.Run(name, func(t *testing.T) {
			if name == "fields" {
				harness.SkipOnCouchDB(t) // The other rule asks the store for all the same.
			}
			t.Parallel()
			rules := fmt.Sprintf("read: %q\nsubsets:\n  by: doc.status == args.status\n", "user.role == 'owner' || ("+read+")")
			o := &oracle{T: t, team: startTeam(t, rules, "--app", "*"), world: newWorld(harness.Seed(t), name == "relations"), met: map[string]int{}, wrong: map[string]bool{}}
			o.run()
		})
	}
}

func (o *oracle) run() {
	ann := &oracleReader{person: person{id: "user_ann"}, client: o.ann, db: o.db, known: map[string]bool{}}
	subset := &oracleReader{person: person{id: "user_ann"}, client: o.ann, db: o.db + "/_subset/mine", known: map[string]bool{}}
	boss := &oracleReader{person: person{owner: true}, client: o.boss, db: o.db, known: map[string]bool{}}
	choose := func(status string) {
		subset.status = status
		o.ann.Put(o, subset.db+"/_select", doc{"by": doc{"status": status}}).Want(200, 201)
		o.observe()
	}
	regroup := func(group string) {
		ann.group, subset.group = group, group
		o.setMember(o.T, "ann", doc{"groups": []string{group}})
		o.observe()
	}
	write := func(times int) {
		for range times {
			o.store(o.T, o.write()...)
			o.observe()
		}
	}
	o.store(o.T, designDocument)
	o.boss.Post(o, o.db+"/_index", doc{"index": doc{"fields": []string{"hours"}}, "ddoc": "mango"}).Want(200)
	regroup("north")
	choose("open")
	o.readers = []*oracleReader{ann, subset, boss}
	write(5)
	rounds := 2
	if harness.Soak() {
		rounds = 8
	}
	for round := range rounds {
		if round > 0 {
			regroup("south")
			choose("closed")
			write(2)
			regroup(oneOf(o.world, "north", "south"))
			choose("open")
			write(1)
		}
		for _, r := range o.readers {
			if round > 0 || r != boss {
				o.fillPlain(r)
				o.compareReads(r)
			}
		}
	}

	copies := o.userDatabases(o.T, "query")
	require.Len(o, copies, 2)
	for _, name := range copies {
		o.root.Delete(o, "/__couchdb/"+url.QueryEscape(name)).Want(200)
	}
	o.compareAll(ann, queryRequests)
	o.compareAll(subset, queryRequests)
	o.compareWrites(ann, writeRequests)
	o.compareWrites(boss, writeRequests[len(writeRequests)-4:])

	// A run in which little happened would pass too.
	o.Log(o.met)
	for _, kind := range []string{"hidden", "shown", "deleted", "conflict", "tombstone", "stand-in"} {
		assert.Positive(o, o.met[kind], kind)
	}
}

// observe lets the server see the present state, and notes what each reader could pull in it.
func (o *oracle) observe() {
	for _, r := range o.readers {
		r.client.Get(o, r.db).Want(200)
		for _, id := range o.world.ids {
			for _, leaf := range o.visible(r.person, id) {
				for _, rev := range leaf.history {
					r.known[rev] = true
				}
			}
		}
	}
}

func (o *oracle) fillPlain(r *oracleReader) {
	o.plains++
	name := fmt.Sprint("plain", o.plains)
	r.plain, r.tombstones = "/t/"+o.id+"/"+name, map[string]bool{}
	o.boss.Get(o, r.plain).Want(200)
	inStore := "/__couchdb/" + url.PathEscape(strings.TrimSuffix(o.sourceName(o.T), "jobs")+name)
	// One request takes one revision of each document, or the store would keep only the leaves.
	batches := [][]doc{{designDocument, o.boss.Get(o, o.db+"/_design/mango").Want(200).Doc("")}}
	listed := map[string][]string{}
	for _, row := range r.client.Get(o, r.db+"/_changes?style=all_docs").Want(200).Items("results") {
		listed[row.String("id")] = row.Pluck("changes", "rev")
	}
	for _, id := range o.world.ids {
		for i, revision := range append(o.readable(r.person, id), o.madeUpLeaves(r, id, listed[id])...) {
			if i == len(batches) {
				batches = append(batches, nil)
			}
			batches[i] = append(batches[i], revision)
		}
	}
	for _, batch := range batches {
		require.Empty(o, o.root.Post(o, inStore+"/_bulk_docs", doc{"docs": batch, "new_edits": false}).Want(201).Items(""))
	}
	// With the made-up revisions, the live leaves still have just the readable contents, and the same one wins.
	for _, id := range o.world.ids {
		var want, got []string
		visible := o.visible(r.person, id)
		for _, leaf := range visible {
			if !leaf.deleted() {
				want = append(want, leaf.rev())
			}
		}
		if winner := o.boss.Get(o, r.plain+"/"+url.PathEscape(id)+"?conflicts=true").Want(200, 404); winner.Status == 200 {
			if got = []string{winner.String("v")}; winner.Has("_conflicts") {
				o.met["conflict"]++
				for _, rev := range winner.Strings("_conflicts") {
					got = append(got, o.boss.Get(o, r.plain+"/"+url.PathEscape(id)+"?rev="+rev).Want(200).String("v"))
				}
			}
		}
		require.ElementsMatch(o, want, got, "%s has other live leaves of %s", r.db, id)
		switch {
		case len(want) > 0:
			require.Equal(o, want[0], got[0], "%s has another winner of %s", r.db, id)
			o.met["shown"]++
		case len(visible) > 0:
			o.met["deleted"]++
		default:
			o.met["hidden"]++
		}
	}
}

// madeUpLeaves returns the leaves that a reader is shown beside those that they may read, and checks that they tell nothing new.
func (o *oracle) madeUpLeaves(r *oracleReader, id string, listed []string) (docs []doc) {
	visible := o.visible(r.person, id)
	for _, rev := range listed {
		if slices.ContainsFunc(visible, func(g *generated) bool { return g.rev() == rev }) {
			continue
		}
		leaf := r.client.Get(o, r.db+"/"+url.PathEscape(id)+"?revs=true&rev="+rev).Want(200)
		hashes, descends := leaf.Strings("_revisions.ids"), false
		for _, g := range o.revisions[id] {
			if _, hash, _ := strings.Cut(g.rev(), "-"); slices.Contains(hashes, hash) {
				descends = true
				require.True(o, r.known[g.rev()], "%s names a revision that was never readable: %s", r.db, leaf.Text())
			}
		}
		require.True(o, descends, leaf.Text())
		fields, kind := doc{"_deleted": true}, "tombstone"
		if r.tombstones[rev] = leaf.Has("_deleted"); !r.tombstones[rev] {
			i := slices.IndexFunc(visible, func(g *generated) bool { return g.rev() == leaf.String("v") })
			require.NotEqual(o, -1, i, "%s has a leaf that is not readable: %s", r.db, leaf.Text())
			fields, kind = visible[i].fields, "stand-in"
		}
		o.met[kind]++
		made := revision(id, fields, rev)
		made["_revisions"] = leaf.Doc("_revisions")
		docs = append(docs, made)
	}
	return docs
}

func (o *oracle) compareReads(r *oracleReader) {
	o.compareAll(r, listRequests)
	o.compareAll(r, queryRequests)
	for _, id := range o.world.ids {
		// Every revision is asked for, hidden or not, and once in some other way.
		for _, g := range o.revisions[id] {
			for _, request := range []string{"GET /ID?rev=REV", oneOf(o.world, documentRequests...)} {
				o.compare(r, request, id, g.rev())
			}
		}
	}
	var paged []string
	for since := "0"; ; {
		page := r.client.Get(o, r.db+"/_changes?limit=7&since="+since).Want(200)
		if since, paged = page.String("last_seq"), append(paged, page.Pluck("results", "id")...); page.Int("pending") == 0 {
			break
		}
	}
	assert.ElementsMatch(o, r.client.Get(o, r.plain+"/_changes").Want(200).Pluck("results", "id"), paged)
}

func (o *oracle) compareAll(r *oracleReader, requests []string) {
	for _, request := range requests {
		o.compare(r, request, oneOf(o.world, o.world.ids...), "")
	}
}

func (o *oracle) compare(r *oracleReader, request, id, rev string) {
	method, path, body := o.fill(request, id, rev)
	client := r.client.With("Accept", "application/json")
	want, got := r.comparable(path, client.Do(o, method, r.plain+path, body)), r.comparable(path, client.Do(o, method, r.db+path, body))
	if want != got && !o.wrong[request] {
		o.wrong[request] = true
		same := 0
		for same < min(len(want), len(got)) && want[same] == got[same] {
			same++
		}
		from := max(0, same-150)
		o.Errorf("the replies differ for %s %s%s %.200s, from byte %d\nplain: %.400s\nrules: %.400s", method, r.db, path, body, from, want[from:], got[from:])
	}
}

var revisionHash = regexp.MustCompile(`-[0-9a-f]{32}`)

func (o *oracle) compareWrites(r *oracleReader, requests []string) {
	replies := map[string][]string{}
	for _, db := range []string{r.plain, r.db} {
		rev := ""
		for _, request := range requests {
			method, path, body := o.fill(request, "", rev)
			reply := r.client.With("Destination", "copy").Do(o, method, db+path, body)
			if reply.Has("rev") {
				rev = reply.String("rev")
			}
			replies[db] = append(replies[db], request+": "+revisionHash.ReplaceAllString(r.comparable(path, reply), ""))
		}
	}
	assert.Equal(o, replies[r.plain], replies[r.db])
}

// incomparable lists the members that hold sequences, times, sizes on disk or the database's name, and those that couchgate adds to its own errors.
var incomparable = []string{
	"seq", "last_seq", "update_seq", "purge_seq", "instance_start_time", "execution_time_ms", "sizes", "view_index", "bookmark", "db_name", "dbname",
	"detail", "status_code",
}

var orderedRoutes = regexp.MustCompile(`^/(_all_docs|_design_docs|_design/app/_view|_find)`)

// comparable is a reply without what may differ, and with those lists sorted that have no fixed order.
func (r *oracleReader) comparable(path string, reply *harness.Reply) string {
	var lines []any
	for decoder := json.NewDecoder(bytes.NewReader(reply.Body)); decoder.More(); {
		var line any
		if decoder.Decode(&line) != nil {
			return fmt.Sprint(reply.Status, reply.Header.Get("Content-Type"), reply.Text())
		}
		lines = append(lines, line)
	}
	unordered, filtered := !orderedRoutes.MatchString(path), strings.Contains(path, "filter=")
	// The stores count these by their own layout.
	miscounted := "none"
	if strings.HasPrefix(path, "/_design_docs") {
		miscounted = "offset"
	} else if filtered || strings.Contains(path, "descending") {
		miscounted = "pending"
	}
	var clean func(value any, name string) any
	clean = func(value any, name string) any {
		switch value := value.(type) {
		case doc:
			for name, member := range value {
				// Withdrawn documents are not counted as deleted.
				if value[name] = clean(member, name); slices.Contains(incomparable, name) || name == "reason" && reply.Status == 400 ||
					name == "doc_del_count" && len(r.tombstones) > 0 || name == miscounted {
					delete(value, name)
				}
			}
			// A made-up tombstone passes every filter, since each device needs it.
			if changes, is := value["changes"].([]any); filtered && (is && len(changes) == 0 || name == "changes" && r.tombstones[value["rev"].(string)]) {
				return nil
			}
		case []any:
			for i := range value {
				value[i] = clean(value[i], name)
			}
			if value = slices.DeleteFunc(value, func(item any) bool { return item == nil && filtered }); unordered && name != "ids" && name != "_revs_info" {
				slices.SortFunc(value, func(a, b any) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
			}
			return value
		}
		return value
	}
	text, _ := json.Marshal(clean(lines, ""))
	return fmt.Sprint(reply.Status, " ", string(text))
}

func TestTheOracleNoticesAMissingCheck(t *testing.T) {
	if !harness.Soak() {
		t.Skip("needs COUCHGATE_SOAK=1")
	}
	for name, c := range map[string]struct {
		harness.Mutation
		want string
	}{
		"earlier revisions": {harness.Mutation{File: "internal/rules/revisions.go", Old: "leaves.IsDesign(id) || r.MayRead(doc)", New: "true"}, "the replies differ"},
		"deletions":         {harness.Mutation{File: "internal/rules/revisions.go", Old: "r.MayRead(deletion)", New: "true"}, "the replies differ"},
		"queries":           {harness.Mutation{File: "proxy/rules_queries.go", Old: "return g.respond(", New: "resp.Body.Close()\nresp, _ = g.sendBody(g.dbRequest, g.db, body)\nreturn g.respond("}, "the replies differ"},
		"conflicts":         {harness.Mutation{File: "internal/rules/index/view.go", Old: "return !mayRead(leaf.class)", New: "return false"}, "names a revision that was never readable"},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Contains(t, c.MustFail(t, "TestAReaderGetsTheRepliesOfADatabaseWithOnlyWhatTheyMayRead"), c.want)
		})
	}
}
