package revid_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/protocol/revid"
)

func TestARevisionWithAnotherSpellingIsNotCanonical(t *testing.T) {
	usual := strings.Repeat("ab", 16)
	for text, want := range map[string]bool{
		"1-" + usual: true, "12-x": true,
		"1-" + strings.ToUpper(usual): false, "1-" + usual[:16]: false, "01-x": false, "+1-x": false, "0-x": false, "1-": false, "x": false,
	} {
		assert.Equal(t, want, revid.IsCanonical(text), text)
	}
}
