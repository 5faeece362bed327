package records

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/go-kivik/kivik/v4"

	"couchgate/internal/protocol/apierr"
)

var errCutShort = errors.New("the store's reply was cut short")

// unavailable hides the store's own status: its 401 or 403 is our fault, and would end a client's sync.
func unavailable(cause error) error { return apierr.Unavailable("the store", cause) }

// unavailableIfEnded is the error of a wait for a shared read.
func unavailableIfEnded(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return unavailable(ctx.Err())
	}
	return err
}

// isMissingDocument tells a missing record from a missing database, which must not read as "no such member".
func isMissingDocument(err error) bool {
	return kivik.HTTPStatus(err) == http.StatusNotFound &&
		(strings.HasSuffix(err.Error(), "missing") || strings.HasSuffix(err.Error(), "deleted"))
}

func writeError(err error) error {
	switch kivik.HTTPStatus(err) {
	case http.StatusConflict:
		return ErrStale
	case http.StatusInsufficientStorage:
		full := apierr.New(http.StatusInsufficientStorage, "insufficient_storage", "the store's disk is full")
		full.Cause = err
		return full
	}
	return unavailable(err)
}
