package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"couchgate/internal/deployment"
	"couchgate/internal/deployment/archive"
	"couchgate/internal/events"
	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/store/transfer"
)

// teamID has no underscore after its prefix, so it is never a personal tenant's.
var teamID = regexp.MustCompile(`^tenant_[a-z0-9-]{1,64}$`)

// checkArchiveFlags is AfterApply for the import of an archive.
func (c *importCommand) checkArchiveFlags() error {
	switch {
	case strings.Contains(c.Archive, "://"):
		return errors.New("a URL needs a flag before it, such as --from")
	case c.From != "":
		return errors.New("give either an archive or --from, not both")
	case c.UsersFrom != "" || c.Subs != "" || c.Into != "" || c.CreateTenants || c.IntoExistingTeams || c.Rescan:
		return errors.New("--users-from, --subs, --into, --create-tenants, --into-existing-teams and --rescan go with --from, not with an archive")
	case c.PerUser || c.HashIterations != "":
		return errors.New("--per-user and --hash-iterations go with --from, not with an archive")
	case c.As == "":
		return nil
	}
	if c.As = ident.TenantPrefix + strings.TrimPrefix(c.As, ident.TenantPrefix); !teamID.MatchString(c.As) {
		return errors.New("--as: expected a team's id: up to 64 of a-z, 0-9 and -")
	}
	return nil
}

// restoreArchive opens the store only after the whole archive has been checked.
func (c *importCommand) restoreArchive(ctx context.Context, out terminal) error {
	file, err := openArchive(c.Archive)
	if err != nil {
		return err
	}
	defer file.Close()
	fmt.Fprintf(out.stderr, "Checking %s\n", c.Archive)
	checked, err := archive.Check(ctx, file)
	if err == nil && checked.Tenant == nil && c.As != "" {
		err = errors.New("--as is for one tenant, and this is a backup of a whole deployment")
	}
	if err != nil {
		return fmt.Errorf("cannot restore %s, and nothing was written: %w", c.Archive, err)
	}
	report := transfer.NewReport(out.stdout, out.stderr)
	describe(report, checked)
	if err := c.requireReadRules(ctx, out, checked.UnderReadRule); err != nil {
		return err
	}
	if checked.Tenant == nil && c.Rules != "" {
		report.Say("A backup has its deployment's rules, so --rules is not used.")
	}
	if c.DryRun {
		report.Say("Dry run: the archive is whole, and nothing was written.")
		return nil
	}

	open := deployment.Open
	if checked.Tenant == nil {
		open = deployment.Connect // Open would make a new deployment.
	}
	b, err := open(ctx, c.Store, deployment.Options{Logger: out.logger()})
	if err != nil {
		return err
	}
	defer b.Close()
	if checked.Tenant != nil {
		if err := c.addRules(ctx, b.Registry, report); err != nil {
			return err
		}
	}
	target := archive.Target{Store: b.Couch, Registry: b.Registry, Shards: c.CouchDBShards, Logger: b.Logger(), Report: report}
	var outcome archive.Outcome
	switch as := ident.TenantID(c.As); {
	case checked.Tenant == nil:
		outcome, err = checked.RestoreDeployment(ctx, target, c.DBPrefix)
	case as == "" || as == checked.Tenant.ID:
		outcome, err = checked.RestoreTenant(ctx, target, as)
	default:
		outcome, err = restoreAsCopy(ctx, checked, target, as)
	}
	switch {
	case err != nil:
		return err
	case outcome.Refused > 0:
		return errors.New(`the store did not take everything: see the lines that begin with "refused"`)
	case !outcome.Merged:
		report.Say("Restored. The store is %s.", b.Description)
		return nil
	}
	report.Say("Merged. Revisions added: %d. The store is %s.", outcome.Added, b.Description)
	if outcome.Differing > 0 {
		report.Say("Nothing was rolled back. Documents that differ from the archive, and stay as they are: %d.\n"+
			"To get the archive's versions, import it as another team, with --as ID.", outcome.Differing)
	}
	return nil
}

// restoreAsCopy restores a tenant beside the original, without firing the webhooks for all that it holds.
func restoreAsCopy(ctx context.Context, checked *archive.Checked, to archive.Target, as ident.TenantID) (outcome archive.Outcome, err error) {
	existing, err := to.Registry.FreshTenant(ctx, as)
	if err != nil {
		return outcome, err
	}
	err = events.OpenLog(to.Store, to.Logger).RecordAsCopy(ctx, as, existing != nil, func() error {
		outcome, err = checked.RestoreTenant(ctx, to, as)
		return err
	})
	return outcome, err
}

func describe(report *transfer.Report, checked *archive.Checked) {
	what := "A backup of a whole deployment"
	if checked.Tenant != nil {
		what = fmt.Sprintf("An export of %q, named %q", checked.Tenant.ID, checked.Tenant.Name)
	}
	report.Say("%s, from %s.\n%s", what, registry.Timestamp(checked.CreatedAt), checked.Summary)
	if checked.Summary.Partial {
		report.Say("It lacks the documents that a read rule keeps from the owner who exported it.")
	}
}

func openArchive(path string) (*os.File, error) {
	info, err := os.Stat(path)
	switch {
	case path == "-" || err == nil && !info.IsDir() && !info.Mode().IsRegular():
		return nil, errors.New("an archive is read twice, to check it before anything is written, so it must be a file and not a pipe")
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, fmt.Errorf("%s is a folder, not an archive; a backup of the embedded store is restored with couchgate backup, or with couchgate move", path)
	}
	return os.Open(path)
}
