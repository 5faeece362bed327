package main

import (
	"context"
	"fmt"

	"couchgate/internal/config"
	"couchgate/internal/protocol/dbname"
)

type publishRulesCommand struct {
	config.Store `embed:""`

	Dir string `arg:"" help:"The folder that serve gets as --rules."`
}

func (c *publishRulesCommand) Run(ctx context.Context, out terminal) error {
	files, err := config.ReadRules(c.Dir, dbname.Legal)
	if err != nil {
		return err
	}
	// Removing all rules is too much to do by naming the wrong folder.
	if len(files) == 0 {
		return fmt.Errorf("%s holds no <app>.yaml", c.Dir)
	}
	opened, err := openExisting(ctx, c.Store, verbose(out))
	if err != nil {
		return err
	}
	defer opened.Close()
	if err := opened.Registry.ForceRules(ctx, config.RuleSources(files)); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out.stdout, "The rules in %s are in force. Give every instance these files before it next starts.\n", c.Dir)
	return err
}
