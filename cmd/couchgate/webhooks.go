package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"text/tabwriter"
	"time"

	"couchgate/internal/config"
	"couchgate/internal/events"
	"couchgate/internal/events/webhooks"
)

type webhooksCommand struct {
	Status webhookStatusCommand `cmd:"" default:"withargs" help:"Show what waits and what has failed. This is the default."`
	Test   webhookTestCommand   `cmd:"" help:"Send a signed event of the type webhook.test."`
	Retry  webhookRetryCommand  `cmd:"" help:"Try the waiting events again without their pauses, also after a 410."`
	Replay webhookReplayCommand `cmd:"" help:"Send the events again whose delivery was given up."`
}

// webhookChoice is the settings, and which of their webhooks a command is for.
type webhookChoice struct {
	Name string `name:"webhook" placeholder:"NAME" help:"Only the webhook with this name. By default all."`

	config.WebhookSettings `embed:""`
}

// each calls do for every chosen webhook, also after one has failed.
func (c *webhookChoice) each(do func(*webhooks.Hook) error) error {
	hooks, err := webhooks.New(c.Webhooks)
	if err != nil {
		return usageError{err}
	}
	chosen := slices.DeleteFunc(hooks, func(hook *webhooks.Hook) bool { return c.Name != "" && hook.Name != c.Name })
	if len(chosen) == 0 {
		return fmt.Errorf("no webhook is named %q; couchgate webhooks shows the names", c.Name)
	}
	var failures []error
	for _, hook := range chosen {
		if err := do(hook); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", hook.Name, err))
		}
	}
	return errors.Join(failures...)
}

func (c *webhookChoice) eachStored(ctx context.Context, out terminal, do func(*webhooks.Hook, *events.Log) error) error {
	if _, err := webhooks.New(c.Webhooks); err != nil {
		return usageError{err}
	}
	opened, err := openExisting(ctx, c.Store, verbose(out))
	if err != nil {
		return err
	}
	defer opened.Close()
	return c.each(func(hook *webhooks.Hook) error {
		return do(hook, events.OpenLog(opened.Couch, opened.Logger()))
	})
}

type webhookStatusCommand struct {
	webhookChoice `embed:""`
}

func (c *webhookStatusCommand) Run(ctx context.Context, out terminal) error {
	table := tabwriter.NewWriter(out.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tDELIVERED BY\tWAITING\tOLDEST\tFAILED\tLAST FAILURE")
	err := c.eachStored(ctx, out, func(hook *webhooks.Hook, log *events.Log) error {
		status, err := hook.Status(ctx, log)
		if err != nil {
			return err
		}
		age := "-"
		if status.Waiting > 0 {
			age = time.Since(status.Oldest).Round(time.Second).String()
		}
		failure := cmp.Or(status.Cause, status.LastError, "-")
		if status.Gone {
			failure += "; stopped until couchgate webhooks retry"
		} else if !status.PausedUntil.IsZero() {
			failure += "; paused for " + time.Until(status.PausedUntil).Round(time.Second).String()
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%d\t%s\n", hook.Name, cmp.Or(status.DeliveredBy, "nobody"), status.Waiting, age, status.Failed, failure)
		return nil
	})
	return errors.Join(err, table.Flush())
}

type webhookTestCommand struct {
	webhookChoice `embed:""`
}

func (c *webhookTestCommand) Run(ctx context.Context, out terminal) error {
	return c.each(func(hook *webhooks.Hook) error {
		if err := hook.SendTest(ctx); err != nil {
			return err
		}
		_, err := fmt.Fprintf(out.stdout, "%s: delivered\n", hook.Name)
		return err
	})
}

type webhookRetryCommand struct {
	webhookChoice `embed:""`
}

func (c *webhookRetryCommand) Run(ctx context.Context, out terminal) error {
	return c.eachStored(ctx, out, func(hook *webhooks.Hook, log *events.Log) error {
		if err := hook.RetryNow(ctx, log); err != nil {
			return err
		}
		_, err := fmt.Fprintf(out.stdout, "%s: the server tries any waiting events again\n", hook.Name)
		return err
	})
}

type webhookReplayCommand struct {
	webhookChoice `embed:""`
}

func (c *webhookReplayCommand) Run(ctx context.Context, out terminal) error {
	return c.eachStored(ctx, out, func(hook *webhooks.Hook, log *events.Log) error {
		var failedAgain error
		done, err := hook.Replay(ctx, log, "", func(event events.Event, err error) {
			failedAgain = errors.New("some events failed again, and are kept")
			fmt.Fprintf(out.stderr, "%s: %s: %v\n", hook.Name, event.ID, err)
		})
		fmt.Fprintf(out.stdout, "%s: %d replayed\n", hook.Name, done)
		return cmp.Or(err, failedAgain)
	})
}
