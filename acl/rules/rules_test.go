package rules

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/ident"
)

var alice = Subject{
	User: "user_alice", Role: ident.Member, Groups: []string{"north"}, Tenant: "tenant_a",
	Attributes: `{"level": 3}`, Metadata: `{"plan": "pro"}`,
}

func judgeOf(t *testing.T, op Operation, text string, subject Subject) *Judge {
	t.Helper()
	var source Source
	*source.Rule(op) = []Requirement{{Require: text}}
	app, err := Compile(source)
	require.NoError(t, err)
	return app.For(subject)
}

func TestReadRulesSeeTheUserTheTenantAndTheDocument(t *testing.T) {
	const doc = `{"_id": "a", "_rev": "1-a", "n": 2.0, "half": 0.5, "who": "x", "wh\u006f": "user_alice", "tags": ["north"], "email": "",
		"_attachments": {"p.png": {"content_type": "image/png", "length": 7, "digest": "md5-x", "stub": true}}}`
	for text, want := range map[string]bool{
		"doc.who == user.id":                                      true,
		"doc['who'] == user.id && doc._id == 'a'":                 true,
		"doc.n + 1 == user.attributes.level && doc.half < 1":      true,
		"doc.tags.exists(tag, tag in user.groups)":                true,
		"tenant.metadata.plan == 'pro' && tenant.id != ''":        true,
		"doc._attachments['p.png'].length == 7":                   true,
		"doc._attachments.all(a, size(doc._attachments[a]) == 2)": true,
		"doc.?missing.orValue(true)":                              true,
		"doc.missing == 1 || user.role == 'member'":               true,
		"doc.missing != 1":                                        false,
		"doc.email == user.email":                                 false,
		"has(doc._rev)":                                           false,
		"doc.who":                                                 false,
	} {
		assert.Equal(t, want, judgeOf(t, Read, text, alice).Read(doc, nil) == nil, text)
	}
}

func TestChangedListsOnlyRealDifferences(t *testing.T) {
	const old = `{"_rev": "1-a", "same": {"a": 1.0, "b": "é"}, "gone": null, "edited": 1,
		"_attachments": {"f": {"content_type": "a/b", "length": 1, "digest": "x", "revpos": 1}}}`
	assert.Equal(t, []string{"added", "edited", "gone"}, Changed(old, `{"_rev": "2-b", "same": {"b": "\u00e9", "a": 1},
		"added": null, "edited": "1", "_attachments": {"f": {"digest": "x", "content_type": "a/b", "length": 1}}}`))
	assert.Contains(t, Changed(old, `{"_attachments": {"f": {"content_type": "a/b", "length": 1, "digest": "y"}}}`), "_attachments")
	assert.Empty(t, Changed(`{}`, `{"_attachments": {}}`))
}

func TestAnExpensiveExpressionIsStoppedAndDoesNotHold(t *testing.T) {
	judge := judgeOf(t, Create, "doc.list.all(a, doc.list.all(b, a == b))", alice)
	assert.Nil(t, judge.Write("", `{"list": [1, 1]}`, time.Now(), nil))
	denial := judge.Write("", `{"list": [1`+strings.Repeat(",1", 5000)+`]}`, time.Now(), nil)
	require.NotNil(t, denial)
	assert.ErrorContains(t, denial.Failure, "cost limit")
}

func TestMistakesInAnExpressionAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"usr.id == doc.a":     "undeclared reference to 'usr' (did you mean 'user'?); the variables here are user, tenant, doc",
		"old.a == 1":          "undeclared reference to 'old'",
		"user.rol == 'owner'": `user has no field "rol"`,
		"size(doc)":           "gives a int",
		"doc.a = 1":           "at character 7",
	} {
		assert.ErrorContains(t, Check(Read, text), want, text)
	}
}

func TestTheFingerprintFollowsOnlyWhatTheReadRuleUses(t *testing.T) {
	const text = "doc.group in user.groups"
	promoted, moved := alice, alice
	promoted.Role, moved.Groups = ident.Admin, []string{"south"}
	before := judgeOf(t, Read, text, alice).ReadFingerprint()
	assert.Equal(t, before, judgeOf(t, Read, text, promoted).ReadFingerprint())
	assert.NotEqual(t, before, judgeOf(t, Read, text, moved).ReadFingerprint())
	assert.NotEqual(t, before, judgeOf(t, Read, "!("+text+")", alice).ReadFingerprint())

	const indexed = "user['role'] == 'admin'"
	assert.NotEqual(t, judgeOf(t, Read, indexed, alice).ReadFingerprint(), judgeOf(t, Read, indexed, promoted).ReadFingerprint())
}
