package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"couchgate/internal/config"
	"couchgate/internal/deployment"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/rules"
	"couchgate/internal/rules/index"
	"couchgate/internal/rules/refused"
	"couchgate/internal/store/couch"
)

type refusedCommand struct {
	List        refusedListCommand   `cmd:"" help:"Print the refused edits, one JSON object a line."`
	Retry       refusedRetryCommand  `cmd:"" help:"Have the rules judge refused edits again."`
	Accept      refusedAcceptCommand `cmd:"" help:"Store refused edits as they are, whatever the rules say."`
	EndRecovery endRecoveryCommand   `cmd:"" help:"Have refused edits undone on devices again, before the 30 days after a restore are over."`
}

// databaseChoice is the store, and which of its databases with rules a command is for.
type databaseChoice struct {
	Tenant string `placeholder:"ID" help:"Only this tenant. By default all."`
	DB     string `name:"db" placeholder:"NAME" help:"Only this app's database. By default all."`

	config.Store `embed:""`
}

// with opens the store, and hands over the chosen tenant's id, which is empty for all.
func (c *databaseChoice) with(ctx context.Context, out terminal, do func(*deployment.Backend, *rules.Service, ident.TenantID) error) error {
	return withGates(ctx, c.Store, out, func(b *deployment.Backend, gates *rules.Service) error {
		var id ident.TenantID
		if c.Tenant != "" {
			tenant, err := findTenant(ctx, b, c.Tenant)
			if err != nil {
				return err
			}
			id = tenant.ID
		}
		if c.DB != "" {
			if inForce, err := gates.InForce(ctx, c.DB); err != nil {
				return err
			} else if inForce == nil {
				return fmt.Errorf("the app %q has never had rules", c.DB)
			}
		}
		if err := gates.MigrateCopies(ctx); err != nil {
			return err
		}
		return do(b, gates, id)
	})
}

// editChoice is which refused edits a command is for.
type editChoice struct {
	User string `placeholder:"ID" help:"Only this user's edits. By default everybody's."`
	Doc  string `placeholder:"ID" help:"Only the edits of this document."`
	Rev  string `placeholder:"REV" help:"Only the edit with this revision."`

	databaseChoice `embed:""`
}

// each visits the chosen edits, each user's oldest first.
func (c *editChoice) each(ctx context.Context, out terminal, visit func(*rules.Gate, ident.UserID, refused.Edit) error) error {
	return c.with(ctx, out, func(b *deployment.Backend, gates *rules.Service, tenant ident.TenantID) error {
		lists, err := b.Couch.DescribeAll(ctx, tenant, couch.Refused)
		for _, db := range lists {
			if err != nil || !isChosen(c.DB, db.App) || !isChosen(c.User, string(db.User)) && ident.UserPrefix+c.User != string(db.User) {
				continue
			}
			gate := gates.Gate(rules.Database{Tenant: db.Tenant, App: db.App})
			if err := gate.UpgradeRefused(ctx, db.User); err != nil {
				return err
			}
			err = gate.Refused(db.User).Each(ctx, time.Now(), func(edit refused.Edit) error {
				if !isChosen(c.Doc, edit.ID) || !isChosen(c.Rev, edit.Rev) {
					return nil
				}
				return visit(gate, db.User, edit)
			})
		}
		return err
	})
}

func isChosen(flag, value string) bool { return flag == "" || flag == value }

type refusedListCommand struct {
	editChoice `embed:""`
}

func (c *refusedListCommand) Run(ctx context.Context, out terminal) error {
	lines := json.NewEncoder(out.stdout)
	lines.SetEscapeHTML(false)
	return c.each(ctx, out, func(gate *rules.Gate, user ident.UserID, edit refused.Edit) error {
		edit.History = nil
		return lines.Encode(struct {
			Tenant ident.TenantID `json:"tenant"`
			DB     string         `json:"db"`
			User   ident.UserID   `json:"user"`
			refused.Edit
		}{gate.Tenant, gate.App, user, edit})
	})
}

type refusedRetryCommand struct {
	All bool `help:"Every edit that was kept while its database was recovering. Without this, give --tenant and --doc."`

	editChoice `embed:""`
}

func (c *refusedRetryCommand) Run(ctx context.Context, out terminal) error {
	return c.write(ctx, out, func(gate *rules.Gate, user ident.UserID) *rules.Writer {
		return gate.Writer(index.Key{User: user}, nil)
	})
}

type refusedAcceptCommand struct {
	refusedRetryCommand `embed:""`
}

func (c *refusedAcceptCommand) Run(ctx context.Context, out terminal) error {
	return c.write(ctx, out, func(gate *rules.Gate, user ident.UserID) *rules.Writer { return gate.UnruledWriter(user, nil) })
}

// write hands the chosen edits to writers. --all leaves out those that were undone on their devices, whose users have moved on.
func (c *refusedRetryCommand) write(ctx context.Context, out terminal, writerOf func(*rules.Gate, ident.UserID) *rules.Writer) error {
	if c.All == (c.Doc != "") || !c.All && c.Tenant == "" {
		return usageError{errors.New("give either --all, or --tenant and --doc")}
	}
	var stored, kept int
	err := c.each(ctx, out, func(gate *rules.Gate, user ident.UserID, edit refused.Edit) error {
		if c.All && !edit.Recovering {
			return nil
		}
		outcome, reason := "stored", ""
		switch e, err := writerOf(gate, user).Retry(ctx, user, edit); {
		case apierr.HasStatus(err, http.StatusConflict), apierr.HasStatus(err, http.StatusForbidden), apierr.HasStatus(err, http.StatusBadRequest):
			outcome, reason = "kept", err.Error()
		case err != nil:
			return err
		case e.Refusal != nil:
			outcome, reason = "kept", e.Refusal.Reason
		default:
			// A push that waits for another document has no refusal either.
			if still, err := gate.Refused(user).Find(ctx, []refused.Name{edit.Name}, time.Now()); err != nil {
				return err
			} else if len(still) > 0 {
				outcome, reason = "kept", still[0].Reason
			}
		}
		if outcome == "kept" {
			kept++
		} else {
			stored++
		}
		_, err := fmt.Fprintf(out.stdout, "%s\t%s/%s\t%s\t%q\t%q\t%q\n", outcome, gate.Tenant, gate.App, user, edit.ID, edit.Rev, reason)
		return err
	})
	if err == nil && !c.All && stored+kept == 0 {
		return errors.New("there is no such refused edit; couchgate refused list shows them")
	}
	fmt.Fprintf(out.stdout, "Stored: %d. Still refused: %d.\n", stored, kept)
	return err
}

type endRecoveryCommand struct {
	databaseChoice `embed:""`
}

func (c *endRecoveryCommand) Run(ctx context.Context, out terminal) error {
	return c.with(ctx, out, func(b *deployment.Backend, gates *rules.Service, tenant ident.TenantID) error {
		databases, err := databasesOf(ctx, b.Couch, tenant)
		if err != nil {
			return err
		}
		ended := 0
		for _, db := range slices.DeleteFunc(databases, func(db rules.Database) bool { return !isChosen(c.DB, db.App) }) {
			until, err := rules.RecoveryEnd(ctx, b.Couch, b.Registry, db)
			if !until.IsZero() {
				err = gates.Gate(db).EndRecovery(ctx)
				ended++
			}
			if err != nil {
				return fmt.Errorf("%s/%s: %w", db.Tenant, db.App, err)
			}
		}
		fmt.Fprintf(out.stdout, "Databases whose recovery has ended: %d.\n", ended)
		if tenant != "" || c.DB != "" {
			return nil
		}
		// A database that has no index yet would begin to recover at its first use.
		return b.Registry.ForgetRestores(ctx)
	})
}

// databasesOf lists a tenant's databases, or with an empty id all that have an index.
func databasesOf(ctx context.Context, store *couch.Store, tenant ident.TenantID) (databases []rules.Database, err error) {
	if tenant != "" {
		apps, err := store.TenantDatabases(ctx, tenant)
		for _, app := range apps {
			databases = append(databases, rules.Database{Tenant: tenant, App: app})
		}
		return databases, err
	}
	indexes, err := store.DescribeAll(ctx, "", couch.Index)
	for _, db := range indexes {
		databases = append(databases, rules.Database{Tenant: db.Tenant, App: db.App})
	}
	return databases, err
}
