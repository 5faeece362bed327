package rules

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWholeAndFractionalNumbersMix(t *testing.T) {
	const doc = `{"price": 2.5, "qty": 2, "total": 5, "net": 10.0, "i": 1, "tags": ["a", "b"], "big": 9007199254740993, "sum": 0.30000000000000004}`
	for _, text := range []string{
		"doc.price * doc.qty == doc.total", "doc.qty * doc.price == 5.0", "doc.net * 1.2 == 12", "doc.total / doc.qty == doc.price",
		"doc.total - doc.price == 2.5", "doc.qty + 0.5 == doc.price", "doc.price + 1 > 3", "-doc.price * 2 == -5", "0.1 * 3 == doc.sum",
		"7 / 2 == 3.5", "int(7 / 2) == 3", "1 + 0.5 == 1.5", "doc.qty % 2 == 0", "doc.price % 1 == 0.5", "doc.net % 2.5 == 0",
		"size(doc.tags) < doc.price", "size(doc.tags) == 2.0", "size(doc.tags) * doc.price == 5", "double(doc.qty) == 2", "double(doc.qty) * 1.5 == 3.0",
		"doc.tags[doc.i] == 'b'", "doc.tags[doc.qty * 0.5] == 'b'", "doc.tags[size(doc.tags) - 1] == 'b'", "'abc'.substring(doc.qty * 0.5) == 'bc'",
		"(doc.qty > 1 ? 1.5 : 1) == 1.5", "doc.qty in [1.0, 2.0]", "doc.price * 2 in [5, 6]", "doc.?discount.orValue(0) + doc.price == 2.5",
		"doc.big + 2 - doc.big == 2", "doc.big / 1 == doc.big", "doc.big * doc.big > doc.big", "string(doc.qty + 1) == '3'", "type(doc.net) in [int, double]",
		"doc.tags.exists_one(t, t == 'a')", "doc.tags.map(t, t + '!') + ['c'] == ['a!', 'b!', 'c']",
		"timestamp('2030-01-01T00:00:00Z') + duration('1h') - timestamp('2030-01-01T00:00:00Z') == duration('60m')",
	} {
		require.NoError(t, Check(Read, text), text)
		assert.Nil(t, judgeOf(t, Read, text, alice).Read(doc, nil), text)
	}
	for _, text := range []string{"doc.price / 0 > 1", "doc.qty % 0 != 1", "doc.tags * 2 != 1", "doc.qty + doc.tags[0] != 1"} {
		denial := judgeOf(t, Read, text, alice).Read(doc, nil)
		require.NotNil(t, denial, text)
		assert.Error(t, denial.Failure, text)
	}
}

func TestWhatCannotMeanWhatWasMeantIsRefusedInAFileButLoadsFromTheStore(t *testing.T) {
	const noRole = `"Admin" is not a role`
	for text, want := range map[string]string{
		"user.role != 'Admin'":                               noRole,
		"'Admin' == user['role']":                            noRole,
		"!(user.?role.orValue('') in ['owner', 'Admin'])":    noRole,
		"user.role in ['owner'] + ['Admin']":                 noRole,
		"user.role in (doc.open ? ['member'] : ['Admin'])":   noRole,
		"['owner', 'Admin'].exists(r, r == user.role)":       noRole,
		"sets.contains(['owner', 'Admin'], [user.role])":     noRole,
		"{'owner': 2, 'Admin': 1}[user.role] > 1":            noRole,
		"user.role.startsWith('Adm')":                        `no role fits "Adm"`,
		"user.role >= 'admin'":                               "by the alphabet",
		"user.role != ['owner', 'admin']":                    "no matching overload",
		"user.role":                                          "must give true or false",
		"doc.n + 1":                                          "must give true or false",
		"user.?rol.hasValue()":                               `user has no field "rol"`,
		"user.groups != 'north'":                             "'north' in user.groups",
		"user.groups.contains('north')":                      "'north' in user.groups",
		"user.id != 'ann'":                                   "begins with user_",
		"tenant.id in ['abc']":                               "begins with tenant_",
		"!user.email.endsWith('@Example.com')":               `write "@example.com"`,
		"!has(doc._deleted)":                                 "rules do not see doc._deleted",
		"!('address.city' in changed)":                       "compare doc.address.city with old.address.city",
		"!changed.exists(field, field in ['number', '_id'])": `changed never holds "_id"`,
		"doc.at <= now":                                      "write timestamp(doc.at)",
		"type(doc.price) == double":                          "[int, double]",
	} {
		assert.ErrorContains(t, Check(Update, text), want, text)
		_, err := Compile(Source{Update: []Requirement{{Require: text}}})
		assert.NoError(t, err, text)
	}
	assert.ErrorContains(t, Check(Update, "timestamp(doc.at) > now - duration('7d')"), "duration('168h')")
	assert.ErrorContains(t, Check(Update, "doc.done == True"), "write true or false")

	for _, text := range []string{
		"doc.role == 'Admin'", "user.attributes.role == 'Admin'", "doc.people.exists(user, user.role == 'Admin')", "user.role in doc.roles",
		"user.id == 'user_' + doc.author", "doc.reader in [user.id, 'everyone']", "user.id != null", "has(user.email) && user.email != ''",
		"user.role.matches('^(owner|admin)$')", "user.role.upperAscii() == 'ADMIN'", "doc.rights[user.role] == 'Write'", "user.id.startsWith('user_a')",
		"changed == ['_attachments']", "user.groups.exists(g, g == 'North')", "tenant.metadata.?plan.orValue('') == 'Pro'",
	} {
		assert.NoError(t, Check(Update, text), text)
	}
}
