package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"time"

	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/ops/doctor"
)

// stdinPatience ends the wait for a token that nobody announced: scripts and containers often leave a silent pipe open.
const stdinPatience = 3 * time.Second

type doctorCommand struct {
	Token        string `secret:"" placeholder:"TOKEN" help:"Say whether this token would be accepted, and why not. It can also come on standard input; - waits for it there."`
	config.Serve `embed:""`
}

func (c *doctorCommand) Run(ctx context.Context, out terminal) error {
	_, err := servedWebhooks(&c.Serve)
	if err = cmp.Or(err, auth.CheckOrganizations(c.Issuers)); err != nil {
		return usageError{err}
	}
	return doctor.Run(ctx, doctor.Options{Settings: &c.Serve, Out: out.stdout, Token: func() (string, error) {
		text, err := c.readToken(ctx)
		// People paste the whole header.
		text = strings.TrimSpace(strings.TrimPrefix(text, "\uFEFF"))
		for _, prefix := range []string{"Authorization:", "Bearer "} {
			if len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix) {
				text = strings.TrimSpace(text[len(prefix):])
			}
		}
		return text, err
	}})
}

func (c *doctorCommand) readToken(ctx context.Context) (string, error) {
	var giveUp <-chan time.Time
	if c.Token != "-" {
		if info, err := os.Stdin.Stat(); c.Token != "" || err != nil || info.Mode()&os.ModeCharDevice != 0 {
			return c.Token, nil
		}
		giveUp = time.After(stdinPatience)
	}
	var text []byte
	read := make(chan error, 1)
	// A read of standard input cannot be cancelled, so this goroutine may last until the command exits.
	go func() {
		var err error
		text, err = io.ReadAll(io.LimitReader(os.Stdin, int64(c.MaxTokenSize)+1024))
		read <- err
	}()
	select {
	case err := <-read:
		if err == nil && c.Token == "-" && strings.TrimSpace(string(text)) == "" {
			err = errors.New("standard input is empty")
		}
		return string(text), err
	case <-giveUp:
		return "", errors.New("standard input is open, but no token came")
	case <-ctx.Done():
		return "", ctx.Err()
	}
}
