// Package audit writes the log line for each change of membership, role, key or deletion.
package audit

import (
	"context"
	"log/slog"
	"time"

	"couchgate/internal/ident"
)

// Message is that of every audit line.
const Message = "audit"

// DocumentsRead is the action of looking at a tenant's documents. It is the only one that changes nothing.
const DocumentsRead = "documents_read"

type actorKey struct{}

// WithActor names who acts when it is not a signed-in user, such as an API key.
func WithActor(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// Record logs that the context's actor did action. With no actor it was the operator, at the command line.
func Record(ctx context.Context, log *slog.Logger, action string, attrs ...any) {
	actor := "operator"
	if named, ok := ctx.Value(actorKey{}).(string); ok {
		actor = named
	} else if caller := ident.CallerOf(ctx); caller != nil {
		actor = string(caller.User)
	}
	line := slog.NewRecord(time.Now(), slog.LevelInfo, Message, 0)
	line.Add("action", action, "actor", actor)
	line.Add(attrs...)
	// Straight to the handler, so that no log level drops it. A log that cannot be written has nobody to tell.
	_ = log.Handler().Handle(ctx, line)
}
