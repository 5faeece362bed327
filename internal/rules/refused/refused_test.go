package refused_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
)

func TestAnEditIsKeptFor30Days(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	backend, err := deployment.Open(ctx, config.Store{DataDir: t.TempDir(), DBPrefix: "couchgate"}, deployment.Options{Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	defer backend.Close()
	log := refused.Of(backend.Couch, couch.UserDatabase{Tenant: "tenant_a", User: "user_ann", App: "jobs"})
	day := func(n int) time.Time { return time.Date(2030, 1, 1+n, 0, 0, 0, 0, time.UTC) }
	listed := func(now time.Time) (ids []string) {
		require.NoError(t, log.Each(ctx, now, func(edit refused.Edit) error {
			ids = append(ids, edit.ID)
			return nil
		}))
		return ids
	}
	for i, id := range []string{"early", "late"} {
		_, err := log.Update(ctx, []refused.Edit{{Name: refused.Name{ID: id}, Doc: []byte(`{"_id":"` + id + `"}`)}}, nil, day(10*i))
		require.NoError(t, err)
	}

	assert.Equal(t, []string{"early", "late"}, listed(day(30)))
	assert.Equal(t, []string{"late"}, listed(day(31)))
	require.NoError(t, log.Expire(ctx, day(31)))
	assert.Equal(t, []string{"late"}, listed(day(20)), "it is gone from the store, and not just hidden")
}
