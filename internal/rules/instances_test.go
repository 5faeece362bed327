package rules_test

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/rules"
)

func TestInstancesAgreeThroughTheJournalsMerges(t *testing.T) {
	quiet := slog.New(slog.DiscardHandler)
	b, err := deployment.Open(t.Context(), config.Store{DataDir: t.TempDir()}, deployment.Options{Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(b.Close)
	rules.CheckThatInstancesAgree(t, rules.Options{Store: b.Couch, Registry: b.Registry, Logger: quiet})
}
