package rules

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
)

// shelf is a database for one reader. It notes what it is asked.
type shelf struct {
	judge   *Judge
	docs    map[string]string
	classes map[string]*Class
	depth   int
	asked   map[string]bool
}

func shelfOf(judge *Judge, docs map[string]string, classes map[string]*Class) *shelf {
	return &shelf{judge: judge, docs: docs, classes: classes, asked: map[string]bool{}}
}

func (s *shelf) Get(id string) (string, bool) {
	doc, exists := s.docs[id]
	s.asked[id] = true
	return s.judge.app.Project(doc), exists
}

func (s *shelf) Readable(id string) (bool, int) {
	projected, exists := s.Get(id)
	if !exists {
		return false, 0
	} else if s.depth > MaxLookups {
		return false, MaxLookups + 1
	}
	if s.classes[projected] == nil {
		s.classes[projected] = s.judge.app.Class(projected)
	}
	s.depth++
	readable, lookups, _ := s.judge.ReadClass(s.classes[projected], s)
	s.depth--
	return readable, lookups
}

func compileJSON(t testing.TB, text string) *App {
	t.Helper()
	var source Source
	require.NoError(t, json.Unmarshal([]byte(text), &source))
	app, err := Compile(source)
	require.NoError(t, err)
	return app
}

func readRule(t testing.TB, text string) *App {
	t.Helper()
	return compileJSON(t, fmt.Sprintf(`{"read": [{"require": %q, "line": 3}]}`, text))
}

func TestSourcesAreEqualOnAnyLines(t *testing.T) {
	stored := compileJSON(t, `{"read": [{"require": "true"}]}`)
	assert.True(t, stored.Source().Equal(readRule(t, "true").Source()))
	assert.False(t, stored.Source().Equal(readRule(t, "false").Source()))
	assert.False(t, compileJSON(t, `{"merge": {}}`).Source().Equal(Source{}))
	assert.Equal(t, 90*24*time.Hour, stored.KeepsHistoryFor())
	assert.Zero(t, compileJSON(t, `{"history": 0}`).KeepsHistoryFor())
}

func TestAProjectionHasOnlyWhatRulesRead(t *testing.T) {
	const doc = `{"_rev": "1-a", "b": {"y": 2.0, "x": "\u00e9"}, "a": 0, "a": 1, "_attachments": {"f": {"length": 1, "content_type": "a/b", "digest": "x"}}}`
	const whole = `{"_attachments":{"f":{"content_type":"a/b","length":1}},"a":1,"b":{"x":"é","y":2}}`
	for text, want := range map[string]string{
		"doc.a == 1": `{"a":1}`, "has(doc.a)": `{"a":1}`, "doc.?a.hasValue()": `{"a":1}`, "doc['a'] == 1": `{"a":1}`, "'a' in doc": `{"a":1}`,
		"doc[?'a'].hasValue()": `{"a":1}`, "get('p').a == 1 || has(get('p').c) || 'd' in get('p') || get('p').?e.hasValue()": `{"a":1}`,
		"readable('p')": "{}", "size(doc) > 1": whole, "doc[user.id]": whole, "doc in [{}]": whole, "[get('p')].all(p, p.a == 1)": whole,
	} {
		app := readRule(t, text)
		assert.Equal(t, want, app.Project(doc), text)
		assert.Equal(t, want == "{}", app.Projection() == "", text)
	}
	app := compileJSON(t, `{"create": [{"require": "doc.b == get('p').a"}], "stamp": {"update": {"s": "get('p').c"}}, "subsets": {"d": "doc.d"}}`)
	assert.Equal(t, `["a" "c" "d"]`, app.Projection())
	assert.False(t, app.ReadLooksUp())
}

func TestAClassGivesEachReaderTheVerdictOfAPlainEvaluation(t *testing.T) {
	docs := map[string]string{
		"p": `{"members": ["user_1", "user_2"], "group": "g1", "level": 2}`, "i": `{"parent": "p"}`, "c": `{"parent": "i"}`,
		"orphan": `{"parent": "none"}`, "circle": `{"parent": "circle"}`, "keys": `{"links": {"p": 1, "i": 1, "none": 1}}`,
	}
	for _, text := range []string{
		"user.role == 'owner' || (has(doc.parent) ? readable(doc.parent) : user.id in doc.members)",
		"has(doc.parent) ? readable(doc.parent) : doc.group in user['groups']", "has(user.email)", "'email' in user", "user.?email.hasValue()",
		"user[?'email'].hasValue()", "size(user) == 5", "get(doc.parent).level <= user.attributes.level", "tenant.metadata.open || exists(doc.parent)",
		"has(doc.links) ? doc.links.exists(id, readable(id)) : has(doc.group) && user.role == 'member'",
	} {
		app, classes := readRule(t, text), map[string]*Class{}
		for i := range 120 {
			judge := app.For(Subject{
				User: ident.UserID(fmt.Sprint("user_", i%7)), Role: []ident.Role{ident.Member, ident.Owner, ident.Viewer}[i%3], Groups: []string{fmt.Sprint("g", i%59)},
				Email: []string{"", "a@example.com"}[i%2], Attributes: fmt.Sprintf(`{"level": %d}`, i%5), Metadata: fmt.Sprintf(`{"open": %t}`, i%4 == 0),
			})
			docs["p"] = fmt.Sprintf(`{"members": ["user_1", "user_2"], "group": "g1", "level": %d}`, i/60)
			for id, doc := range docs {
				plain, shared := shelfOf(judge, docs, map[string]*Class{}), shelfOf(judge, docs, classes)
				plain.asked[id] = true
				readable, _ := shared.Readable(id)
				require.Equal(t, judge.Read(doc, plain) == nil, readable, "%s: %s, reader %d", text, id, i)
				if id != "keys" {
					require.Equal(t, plain.asked, shared.asked, text)
				}
			}
		}
	}
}

func TestLookupsAreBoundedAndNameWhatIsMissing(t *testing.T) {
	docs := map[string]string{"0": `{}`, "circle": `{"parent": "circle"}`, "hidden": `{"parent": "none"}`}
	for i := range 12 {
		docs[fmt.Sprint(i+1)] = fmt.Sprintf(`{"parent": "%d"}`, i)
	}
	read := func(text, parent string) *Denial {
		judge := readRule(t, text).For(alice)
		return judge.Read(`{"parent": "`+parent+`"}`, shelfOf(judge, docs, map[string]*Class{}))
	}
	const chain, lenient = "!has(doc.parent) || readable(doc.parent) && exists(doc.parent)", "readable(doc.parent) || user.id != ''"
	assert.Nil(t, read(chain, "9"))
	assert.Equal(t, errTooManyLookups, read(chain, "10").Failure)
	assert.Equal(t, errTooManyLookups, read(lenient, "circle").Failure)
	assert.Equal(t, &Denial{Operation: Read, Require: chain, Line: 3, Message: "the app's rules do not let you read this document", Missing: []string{"none"}}, read(chain, "none"))
	assert.Empty(t, read(chain, "hidden").Missing)
	assert.Empty(t, read("exists(doc.parent)", "none").Missing)
	assert.Equal(t, []string{"none"}, read("get(doc.parent).a", "none").Missing)

	judge := readRule(t, "user.role == 'owner' || get(doc.parent).parent == user.id || readable('none')").For(alice)
	assert.Equal(t, `denied by read, line 3: user.role == 'owner' || get(doc.parent).parent == user.id || readable('none')
  user.id is "user_alice"
  user.role is "member"
  doc.parent is "1"
  get("1") is {"parent":"0"}
  readable("none") finds no document`, judge.Explain(Read, "", docs["2"], time.Time{}, shelfOf(judge, docs, map[string]*Class{})).String())
}

func TestOnlyARuleThatIgnoresTheDocumentReadsEverything(t *testing.T) {
	for text, want := range map[string]bool{
		"true": true, "user.role == 'member' || doc.a": true, "readable(doc.a) || 'north' in user.groups": true, "user.role == 'owner' || doc.a": false,
		"!has(doc.a)": false, "doc.?a.orValue(true)": false, "!('a' in doc)": false, "!exists('a')": false, "get('a').?b.orValue(true)": false, "doc.all(k, false)": false,
	} {
		assert.Equal(t, want, readRule(t, text).For(alice).ReadsEverything(), text)
	}
}

func TestANarrowedSubjectKeepsItsFingerprint(t *testing.T) {
	app := compileJSON(t, `{"read": [{"require": "doc.level <= user.attributes.level"}], "subsets": {"pro": "tenant.metadata['plan'] == 'pro'"}}`)
	wide := alice
	wide.Attributes, wide.Metadata = `{"theme": "dark", "level": 3.0}`, `{"logo": "x", "plan": "pro"}`
	stored, err := json.Marshal(app.Narrow(wide))
	require.NoError(t, err)
	assert.JSONEq(t, `{"user": "user_alice", "tenant": "tenant_a", "attributes": "{\"level\":3}", "metadata": "{\"plan\":\"pro\"}"}`, string(stored))
	var loaded Subject
	require.NoError(t, json.Unmarshal(stored, &loaded))
	assert.Equal(t, app.For(alice).ReadFingerprint(), app.For(loaded).ReadFingerprint())
	loaded.Metadata = `{"plan": "free"}`
	assert.NotEqual(t, app.For(alice).ReadFingerprint(), app.For(loaded).ReadFingerprint())
	assert.True(t, app.ReadUsesUserRecord())
}

func TestAChoiceOfSubsetsIsChecked(t *testing.T) {
	app := compileJSON(t, `{"subsets": {"open": "doc.status != args.?but.orValue('closed')", "projects": "doc.project in args.ids"}}`)
	for choice, want := range map[string]string{
		`[]`: "expected a JSON object", `{"open": {}`: "expected a JSON object", `{"opn": {}}`: `no subset "opn"`, `{"open": true}`: "takes an object",
		`{"projects": {}}`: `needs the arg "ids"`, `{"open": {"x": 1}}`: `has no arg "x"`, fmt.Sprintf("%40000s", "{}"): "at most",
	} {
		_, err := app.Select(choice)
		assert.ErrorContains(t, err, want)
	}
	chosen, err := app.Select(`{"open": {}, "projects": {"ids": ["p1"]}}`)
	require.NoError(t, err)
	for doc, want := range map[string]bool{`{"status": "new"}`: true, `{"project": "p1"}`: true, `{"status": "closed", "project": "p2"}`: false} {
		assert.Equal(t, want, app.For(alice).Selects(chosen, app.Project(doc), nil), doc)
	}
	assert.True(t, app.For(alice).Selects(app.SelectStored(`{"gone": {}, "open": {}}`), `{"status": "new"}`, nil))
}

func TestAConditionSeesWhatChanged(t *testing.T) {
	condition, err := CompileCondition("'status' in changed && doc.status == 'done'")
	require.NoError(t, err)
	assert.True(t, condition.Holds([]byte(`{"status": "done"}`), []string{"status"}))
	assert.False(t, condition.Holds([]byte(`{"status": "done"}`), nil))
}

type openShelf struct{}

func (openShelf) Get(string) (string, bool)   { return "{}", true }
func (openShelf) Readable(string) (bool, int) { return true, 1 }

func BenchmarkReading(b *testing.B) {
	const doc = `{"_id": "c1", "_rev": "1-a", "type": "comment", "issue": "i1", "author": "user_bob", "text": "The pump is leaking again."}`
	related, personal := readRule(b, "user.role == 'owner' || readable(doc.issue)"), readRule(b, "user.role == 'owner' || doc.author == user.id")
	judge, class := related.For(alice), related.Class(related.Project(doc))
	personalJudge, personalClass := personal.For(alice), personal.Class(personal.Project(doc))
	for name, run := range map[string]func(){
		"project":           func() { related.Project(doc) },
		"document":          func() { judge.Read(doc, openShelf{}) },
		"remembered class":  func() { judge.ReadClass(class, openShelf{}) },
		"class by the user": func() { personalJudge.ReadClass(personalClass, nil) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				run()
			}
		})
	}
}
