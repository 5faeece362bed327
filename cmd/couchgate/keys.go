package main

import (
	"context"
	"fmt"
	"text/tabwriter"

	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
)

type signingKeysCommand struct {
	Rotate rotateSigningKeyCommand `cmd:"" help:"Sign with a new key from now on, on every instance and without a restart."`
	List   listSigningKeysCommand  `cmd:"" help:"List the keys whose tokens are accepted."`
}

type rotateSigningKeyCommand struct {
	Revoke bool `help:"End the tokens of all earlier keys at once, with their feeds, the device keys made with them, and all signed URLs."`

	config.Store `embed:""`
}

func (c *rotateSigningKeyCommand) Run(ctx context.Context, out terminal) error {
	opened, err := openExisting(ctx, c.Store, verbose(out))
	if err != nil {
		return err
	}
	defer opened.Close()
	before, err := opened.Registry.SigningKeys(ctx, true)
	if err != nil {
		return err
	}
	next, err := auth.NewKey()
	if err != nil {
		return err
	}
	keys, err := opened.Registry.RotateSigningKey(ctx, next, auth.PublicHalf, c.Revoke)
	if err != nil {
		return err
	}
	earlier := "Earlier tokens work until they expire."
	switch {
	case c.Revoke:
		earlier = "All earlier keys are revoked. If one was stolen, review the administrators and the API keys too."
	case len(before.Retired) >= registry.MaxRetiredKeys:
		earlier = fmt.Sprintf("Key %d is dropped, since %d retired keys are kept. The others' tokens work until they expire.",
			before.Retired[0].Generation, registry.MaxRetiredKeys)
	}
	_, err = fmt.Fprintf(out.stdout, "Key %d signs from now on. %s\n", keys.Generation(), earlier)
	return err
}

type listSigningKeysCommand struct {
	config.Store `embed:""`
}

func (c *listSigningKeysCommand) Run(ctx context.Context, out terminal) error {
	opened, err := openExisting(ctx, c.Store, verbose(out))
	if err != nil {
		return err
	}
	defer opened.Close()
	keys, err := opened.Registry.SigningKeys(ctx, true)
	if err != nil {
		return err
	}
	return printSigningKeys(out, keys)
}

func printSigningKeys(out terminal, keys *ident.SigningKeys) error {
	table := tabwriter.NewWriter(out.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "KEY\tKID\tSTATE")
	for _, key := range keys.Retired {
		fmt.Fprintf(table, "%d\t%s\tretired %s\n", key.Generation, auth.KeyID(key.Public), registry.Timestamp(key.RetiredAt))
	}
	fmt.Fprintf(table, "%d\t%s\tsigns\n", keys.Generation(), auth.KeyID(keys.Key))
	return table.Flush()
}
