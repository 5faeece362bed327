package rules_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"couchgate/test/harness"
)

// runCases runs rules test on a folder with these files, and calls the folder "rules" in what it prints.
func runCases(t *testing.T, files ...string) harness.Result {
	t.Helper()
	dir := folderWith(t, files...)
	result := harness.Spawn(t, harness.Command(t, "rules", "test", dir)).Wait(t)
	result.Stdout = strings.ReplaceAll(result.Stdout, dir, "rules")
	return result
}

func TestRulesTestPrintsWhatTheManualShowsHoweverTheFilesAreSaved(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	rules, cases, want := sample(t, "Rules", "yaml"), sample(t, "Testing rules", "yaml"), sample(t, "Testing rules", "text")
	utf16 := func(order unicode.Endianness) func(string) string {
		return func(text string) string {
			encoded, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
			require.NoError(t, err)
			return encoded
		}
	}
	for name, save := range map[string]func(string) string{
		"as it is":             func(text string) string { return text },
		"CRLF":                 strings.NewReplacer("\n", "\r\n").Replace,
		"CR":                   strings.NewReplacer("\n", "\r").Replace,
		"a byte-order mark":    func(text string) string { return "\uFEFF" + text },
		"UTF-16":               utf16(unicode.LittleEndian),
		"UTF-16, big-endian":   utf16(unicode.BigEndian),
		"tabs after the colon": strings.NewReplacer("read: ", "read:\t", "expect: ", "expect:\t").Replace,
		"no last line end":     strings.TrimSpace,
	} {
		assert.Equal(t, want, runCases(t, "jobs.yaml", save(rules), "jobs.test.yaml", save(cases)).Want(0).Stdout, name)
	}
}

func TestAFailedCaseNamesTheExpressionThatDecided(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	printed := runCases(t, "jobs.yaml", "read: doc.assignee == user.id\n",
		"jobs.test.yaml", "- {name: unassigned, operation: read, doc: {}, expect: allow}\n").Want(1).Stdout
	assert.Equal(t, `FAIL  rules/jobs.test.yaml, line 1: unassigned
      denied by read: doc.assignee == user.id
      the user is told: the app's rules do not let you read this document
      the expression failed: no such key: assignee
      expected allow

0 passed, 1 failed
`, printed)

	refusal := runCases(t, "jobs.yaml", "read: true\n", "jobs.test.yaml", "\n- {name: x, operation: update, doc: {}, expect: allow}\n").Want(1).Stderr
	assert.Regexp(t, `jobs.test.yaml, line 2.*old.*needs one`, refusal)
}

func TestRulesAndCasesMeanWhatWasPlainlyWritten(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	const rules = `
read: !has(doc.secret) || doc.tag == 'a #b' # Not part of the rule.
create:
  - 'north' in user.groups
  - require: doc.kind == 'order' ? doc.price * doc.qty == doc.total : doc.zip == '01234'
  - "now == timestamp('2030-01-31T12:00:00Z')"
update: ! has(old.locked)
delete: FALSE
`
	const cases = `
- {operation: read, doc: {}, expect: allow}
- {operation: read, doc: {secret: 1, tag: 'a #b'}, expect: allow}
- {operation: read, doc: {secret: 1, tag: a}, expect: deny}
- {operation: create, user: &u {groups: [north]}, doc: &d {kind: order, price: 2.5, qty: 2, total: 5}, now: 2030-01-31 12:00:00Z, expect: allow}
- {operation: create, user: *u, doc: {kind: other, zip: 01234}, now: 2030-01-31 13:00 +01:00, expect: allow}
- {operation: create, user: *u, doc: *d, now: 2030-01-31 12:00:00 UTC, expect: allow}
- {operation: create, user: *u, doc: *d, now: 2030-01-31, expect: deny}
- {operation: create, doc: *d, now: 2030-01-31T12:00:00.000Z, expect: deny}
- {operation: update, old: {}, doc: {}, expect: allow}
- {operation: update, old: {locked: true}, doc: {}, expect: deny}
- {operation: delete, old: {}, expect: deny}
`
	assert.Contains(t, runCases(t, "jobs.yaml", rules, "jobs.test.yaml", cases).Want(0).Stdout, "11 passed, 0 failed")
}

func TestABadFileStopsTheStartWithItsNameLineAndCause(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	store := harness.EmbeddedStore(t)
	for _, bad := range []struct{ name, content, want string }{
		{"jobs.yaml", "create: true\nread: usr.id == doc.assignee\n", `jobs.yaml, line 2.*undeclared reference to 'usr'.*the variables here are user, tenant, doc`},
		{"jobs.yaml", "read: user.name == doc.assignee\n", `jobs.yaml, line 1.*user has no field "name"`},
		{"jobs.yaml", "\n\nread: old.author == user.id\n", `jobs.yaml, line 3.*undeclared reference to 'old'`},
		{"jobs.yaml", "update:\n  - require: true\n  - require: doc.a = 1\n", `jobs.yaml, line 3.*Syntax error`},
		{"jobs.yaml", "read: size(doc.tags)\n", `jobs.yaml, line 1.*must give true or false`},
		{"jobs.yaml", "read: true\nwrite: false\n", `jobs.yaml, line 2.*write`},
		{"jobs.yaml", "read: true\nread: false\n", `jobs.yaml, line 2.*read`},
		{"jobs.yaml", "read:\n", `jobs.yaml, line 1.*the rule is empty`},
		{"jobs.yaml", "update:\n  ! has(doc.locked)\n", `jobs.yaml, line 2.*begins with ! in quotes`},
		{"jobs.yaml", "update: !has(doc.a) ||\n  doc.b\n", `jobs.yaml, line \d.*several lines`},
		{"jobs.yaml", "read: !has(doc.a)\ndelete: user.role != 'Member'\n", `jobs.yaml, line 2: delete: "Member" is not a role; the roles are owner, admin, member, viewer`},
		{"jobs.yaml", "delete: no\n", `jobs.yaml, line 1.*write true or false`},
		{"jobs.yaml", "update:\n\t- require: true\n", `jobs.yaml, line 2.*indent with spaces`},
		{"jobs.yaml", "update:\n  - message: no\n", `jobs.yaml, line 2.*has no require`},
		{"jobs.yaml", "", `jobs.yaml is empty`},
		{"jobs.yaml", "\ufeff\r\n", `jobs.yaml is empty`},
		{"job.yaml", "read: false\n", `job.yaml is for the database "job", which no --app`},
		{"jobs.yaml.txt", "read: false\n", `jobs.yaml.txt would be passed over`},
	} {
		result := store.Run(t, "serve", "--dev", "--listen", "127.0.0.1:0", "--app", "jobs", "--rules", folderWith(t, bad.name, bad.content))
		assert.Regexp(t, bad.want, result.Want(1).Stderr, bad.content)
	}
}

func TestDoctorChecksTheFilesAndCountsWhatRulesKeep(t *testing.T) {
	t.Parallel()
	m := startTeam(t, assignedWork)
	m.ids(t, m.ann)
	m.ids(t, m.bob)
	doctor := func(rules string) harness.Result {
		return m.server.Store.Run(t, append([]string{"doctor"}, flagsFor(t, rules)...)...)
	}

	printed := doctor(assignedWork).Want(0).Stdout
	assert.Regexp(t, `ok +rules +in force for jobs`, printed)
	assert.Regexp(t, `ok +rules +indexes: 1, histories: 0, copies for queries: 0, lists of refused edits: 0`, printed)
	assert.Regexp(t, `warn +rules +the files differ from the rules in force`, doctor("read: true").Want(0).Stdout)
	assert.Regexp(t, `FAIL +rules .*jobs.yaml, line 1`, doctor("read: usr.id").Want(1).Stdout)
	assert.Regexp(t, `warn +rules +there is no --rules`, m.server.Store.Run(t, "doctor", "--dev", "--app", "jobs").Want(0).Stdout)
}

const relatedRules = `
read: >
  user.role == 'owner' || (doc.type == 'project' ? user.id in doc.members :
  doc.type == 'issue' ? readable(doc.project) : readable(doc.issue))
update: changed.all(field, field in ['title', 'status', 'tags', 'notes'])
merge:
  tags: set
  notes: text
  claim.owner: refuse
history: 30d
subsets:
  open: !doc.closed
  projects: doc.project in args.ids
`

func TestCasesLookUpMergeAndStamp(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	manual, err := os.ReadFile("../../docs/rules.md")
	require.NoError(t, err)
	_, shown, _ := strings.Cut(string(manual), "- name: a comment follows its issue\n")
	shown, _, _ = strings.Cut(shown, "```")
	assert.Contains(t, runCases(t, "jobs.yaml", relatedRules, "jobs.test.yaml", "- name: x\n"+shown).Want(0).Stdout, "2 passed, 0 failed")

	const stamps = `stamp:
  create:
    by: user.id
    number: next(doc.project)
    email: user.?email
  update: {at: now}
`
	const cases = `- {name: circle, operation: read, doc: {_id: a, type: comment, issue: a}, expect: deny}
- {name: no parent, operation: read, doc: {type: comment, issue: i1}, expect: deny}
- {name: new, operation: create, doc: {project: p1, by: me}, now: 2030-01-31 13:00 +01:00, expect: allow}
- {name: no key, operation: create, doc: {}, expect: deny}
- name: merged
  user: &owner {role: owner}
  now: 2030-01-31
  base: {title: A, tags: [a], by: ann}
  edit: {title: B, tags: [a, b], by: me}
  current: {title: C, tags: [], by: ann}
  result: {title: B, tags: [b], by: ann, at: 2030-01-31T00:00:00.000Z}
- {name: claimed, user: *owner, base: {}, edit: {claim: {owner: a}}, current: {claim: {owner: b}}, expect: deny}
- {name: wrong, user: *owner, now: 2030-01-31, base: {}, edit: {}, current: {}, result: {}}
`
	printed := runCases(t, "jobs.yaml", relatedRules+stamps, "jobs.test.yaml", cases).Want(1).Stdout
	for _, want := range []string{
		"it looks up more than 10 documents, or in a circle", `not among the documents: ["i1"]`,
		`the result is {"project":"p1","by":"user_test","number":1,"at":"2030-01-31T12:00:00.000Z"}`, `cannot set "number"`,
		"the edit overwrote title", `denied by merge: someone else has changed "claim.owner" meanwhile`,
		"expected {}, which differs in at", "6 passed, 1 failed",
	} {
		assert.Contains(t, printed, want)
	}
}

func TestMistakesInMergeStampHistoryAndSubsetsAreNamed(t *testing.T) {
	harness.SkipOnCouchDB(t)
	t.Parallel()
	for text, want := range map[string]string{
		"merge:\n  tags: counter":             `line 2.*tags.*"counter" is not a strategy`,
		"merge:\n  claim: {owner: refuse}":    `line 2.*claim.owner`,
		"merge:\n  a: set\n  a: text":         `line 3.*already set on line 2`,
		"merge:\n  items.*: set":              `line 2.*'\*' alone`,
		"stamp:\n  by: user.id":               `line 2.*create and update`,
		"stamp:\n  create: {_id: user.id}":    `line 2.*top-level field`,
		"stamp:\n  create: {status: 'open'}":  `line 2.*both kinds of quotes`,
		"stamp:\n  create: {by: user.?email}": `line 2.*needs quotes`,
		"\nhistory: 90":                       `line 2.*such as 90d`,
		"subsets:\n  mine: user.nam == doc.a": `line 2.*no field "nam"`,
		"\nread: next('a') == 1":              `line 2.*only for stamps`,
	} {
		assert.Regexp(t, `jobs.yaml, `+want, runCases(t, "jobs.yaml", text).Want(1).Stderr)
	}
}
