package couch

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"couchgate/internal/ident"
	"couchgate/internal/protocol/dbname"
)

// Stored data is found by these names, so they are pinned.
func TestUpstreamNamesStayAsTheyAre(t *testing.T) {
	s := &Store{prefix: "couchgate"}
	assert.Equal(t, "couchgate$alice_personal$roady", s.DatabaseName("tenant_alice_personal", "roady"))
	assert.Equal(t, "couchgate$team-1$a$2fb$24c$28$29$2b", s.DatabaseName("tenant_team-1", "a/b$c()+"))
	assert.Equal(t, "couchgate$$user_2ab_personal-10f3011b72b8ab977925e8c0d4feefbf$roady", s.DatabaseName("tenant_user_2aB_personal", "roady"))
	assert.Equal(t, "couchgate_registry", s.RegistryName())
}

func TestUpstreamNamesAreLegalAndApart(t *testing.T) {
	// A small alphabet makes near misses likely.
	piece := rapid.SampledFrom([]string{"a", "A", "_", "-", "$", "/", "é", "\xff", "tenant_", strings.Repeat("x", 79), strings.Repeat("é", 300)})
	tenant := rapid.Map(rapid.SliceOfN(piece, 0, 4), func(pieces []string) ident.TenantID { return ident.TenantID(strings.Join(pieces, "")) })
	database := rapid.OneOf(rapid.StringMatching(`a[a24$/]{0,4}`), rapid.Just(strings.Repeat("a", 116)), rapid.Just("a"+strings.Repeat("$", 38)))
	legal := regexp.MustCompile(`^[a-z][a-z0-9_$-]{0,237}$`)
	s := &Store{prefix: strings.Repeat("p", dbname.MaxPrefix)}

	rapid.Check(t, func(t *rapid.T) {
		owners := map[string][2]string{}
		for range 40 {
			id, db := tenant.Draw(t, "tenant"), database.Draw(t, "db")
			require.True(t, dbname.Legal(db))
			name := s.DatabaseName(id, db)
			require.Regexp(t, legal, name)
			require.Equal(t, "/"+name, Path(name))
			require.Equal(t, db, dbname.Unescape(strings.TrimPrefix(name, s.TenantPrefix(id))))
			listing := s.TenantPrefix(id)
			for other, owner := range owners {
				require.Equal(t, owner == [2]string{string(id), db}, other == name)
				require.Equal(t, owner[0] == string(id), strings.HasPrefix(other, listing), "a listing must find one tenant's databases")
			}
			owners[name] = [2]string{string(id), db}
		}
	})
	assert.False(t, dbname.Legal(strings.Repeat("a", 117)))
}
