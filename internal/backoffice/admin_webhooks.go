package backoffice

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/acl"
	"couchgate/internal/backoffice/wire"
	"couchgate/internal/events"
	"couchgate/internal/events/webhooks"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
	"couchgate/internal/registry/audit"
)

// replayTime is how long one request replays. It ends well before a load balancer would give up on the reply.
const replayTime = 20 * time.Second

func (s *Service) webhook(c echo.Context, name string) (*webhooks.Hook, error) {
	if err := acl.ManageWebhooks(callerOf(c).Powers); err != nil {
		return nil, err
	}
	for _, hook := range s.Webhooks {
		if hook.Name == name {
			return hook, nil
		}
	}
	return nil, apierr.NotFound("the settings file has no webhook with this name")
}

// ListWebhooks tells each webhook's settings and state.
func (s *Service) ListWebhooks(c echo.Context) error {
	if err := acl.ManageWebhooks(callerOf(c).Powers); err != nil {
		return err
	}
	list := make([]wire.Webhook, len(s.Webhooks))
	for i, hook := range s.Webhooks {
		status, err := hook.Status(c.Request().Context(), s.Events)
		if err != nil {
			return err
		}
		list[i] = wire.Webhook{
			Name: hook.Name, Host: hook.Host, Types: append([]string{}, hook.Types...), App: hook.App, When: hook.When,
			DeliveredBy: nullIfZero(status.DeliveredBy), Waiting: status.Waiting, OldestWaitingAt: timestampIfSet(status.Oldest),
			Cause: nullIfZero(status.Cause), Gone: status.Gone, PausedUntil: timestampIfSet(status.PausedUntil),
			Failed: status.Failed, LastError: nullIfZero(status.LastError),
		}
	}
	return c.JSON(http.StatusOK, wire.WebhookList{Data: list})
}

// ListFailedDeliveries lists the events that are kept for replay, oldest first.
func (s *Service) ListFailedDeliveries(c echo.Context, name wire.WebhookName, params wire.ListFailedDeliveriesParams) error {
	hook, err := s.webhook(c, name)
	if err != nil {
		return err
	}
	page := newestFirst(params.Page, params.PageSize)
	failed, total, err := hook.Failed(c.Request().Context(), s.Events, (page.Number-1)*page.Size, page.Size)
	if err != nil {
		return err
	}
	shown := each(failed, func(f webhooks.Failure) wire.FailedDelivery {
		e := f.Event
		return wire.FailedDelivery{
			ID: e.ID, Type: e.Type, Tenant: string(e.Tenant), Database: e.Database, DocID: e.DocID, User: string(e.User),
			RecordedAt: registry.Timestamp(f.At), Error: f.Error,
		}
	})
	return c.JSON(http.StatusOK, wire.FailedDeliveryPage{Data: shown, Meta: pagination(page, total)})
}

// ReplayWebhook sends one failed event again, or as many as it can in replayTime.
func (s *Service) ReplayWebhook(c echo.Context, name wire.WebhookName, params wire.ReplayWebhookParams) error {
	hook, err := s.webhook(c, name)
	if err != nil {
		return err
	}
	ctx := c.Request().Context()
	replaying, cancel := context.WithTimeout(ctx, replayTime)
	defer cancel()
	var result wire.Replay
	lastError := ""
	result.Replayed, err = hook.Replay(replaying, s.Events, valueOf(params.EventID), func(_ events.Event, err error) {
		result.FailedAgain, lastError = result.FailedAgain+1, err.Error()
	})
	audit.Record(ctx, s.Logger, "webhook_replayed", "webhook", hook.Name, "replayed", result.Replayed, "failed", result.FailedAgain)
	if err != nil && !errors.Is(replaying.Err(), context.DeadlineExceeded) {
		return err
	}
	if _, result.Remaining, err = hook.Failed(ctx, s.Events, 0, 1); err != nil {
		return err
	}
	result.LastError = nullIfZero(lastError)
	return c.JSON(http.StatusOK, wire.ReplayReply{Data: result})
}

// RetryWebhook has the waiting events tried again without their pauses, also after a 410.
func (s *Service) RetryWebhook(c echo.Context, name wire.WebhookName) error {
	hook, err := s.webhook(c, name)
	if err != nil {
		return err
	}
	ctx := c.Request().Context()
	if err := hook.RetryNow(ctx, s.Events); err != nil {
		return err
	}
	audit.Record(ctx, s.Logger, "webhook_retried", "webhook", hook.Name)
	return c.NoContent(http.StatusNoContent)
}

// TestWebhook sends a test event. A receiver's failure is a result, not an error.
func (s *Service) TestWebhook(c echo.Context, name wire.WebhookName) error {
	hook, err := s.webhook(c, name)
	if err != nil {
		return err
	}
	failure := ""
	if err := hook.SendTest(c.Request().Context()); err != nil {
		failure = err.Error()
	}
	return c.JSON(http.StatusOK, wire.WebhookTestReply{Data: wire.WebhookTest{Delivered: failure == "", Error: nullIfZero(failure)}})
}
