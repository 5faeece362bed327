// Couchgate is a CouchDB-compatible server that gives each tenant its own
// databases, behind JWT sign-in. Run couchgate --help for its commands.
//
// It exits with 0 on success, 1 if the work failed, and 2 if a setting is wrong.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"couchgate/internal/config"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

const description = `Sync PouchDB with a database for each tenant, behind JWT sign-in.

Each flag is also an environment variable (--couchdb-url is COUCHGATE_COUCHDB_URL) and a key in the YAML file of --config. A flag beats a variable, which beats the file.`

// commands lists the subcommands. Each is a struct of flags in a file of its own, whose Run method
// may take a context.Context, which ends at SIGINT, SIGTERM or SIGHUP, and a terminal.
func commands() []kong.Option {
	return []kong.Option{
		kong.DynamicCommand("apikey", "Manage the keys of your own servers.", "", &apiKeyCommand{}),
		kong.DynamicCommand("backup", "Copy the whole deployment to a folder or an archive, also while the server runs.", "", &backupCommand{}),
		kong.DynamicCommand("clear-dev", "Revoke the API keys made under --dev, and let the store be served without it.", "", &clearDevCommand{}),
		kong.DynamicCommand("doctor", "Check serve's settings, the store, the issuers and a token. Changes nothing.", "", &doctorCommand{}),
		kong.DynamicCommand("export", "Write one tenant to an archive, which import restores.", "", &exportCommand{}),
		kong.DynamicCommand("import", "Restore an archive; or bring in an app from CouchDB, with its users: a shared database, or one for each user.", "", &importCommand{}),
		kong.DynamicCommand("keys", "Manage the key that signs couchgate's own tokens.", "", &signingKeysCommand{}),
		kong.DynamicCommand("move", "Copy the whole deployment from the embedded store in --data-dir to the CouchDB of --couchdb-url.", "", &moveCommand{}),
		kong.DynamicCommand("refused", "List, retry or accept the edits that rules refused, and end a recovery.", "", &refusedCommand{}),
		kong.DynamicCommand("rollback", "Undo what was written to a tenant's database after some time, in an app with rules.", "", &rollbackCommand{}),
		kong.DynamicCommand("rules", "Work with the rules for single documents.", "", &rulesCommand{}),
		kong.DynamicCommand("serve", "Run the server.", "", &serveCommand{}),
		kong.DynamicCommand("token", "Print a token for any user, signed with the deployment's own key.", "", &tokenCommand{}),
		kong.DynamicCommand("version", "Print the version.", "", &versionCommand{}),
		kong.DynamicCommand("webhooks", "Show, test, retry and replay the webhooks of the settings file.", "", &webhooksCommand{}),
	}
}

// terminal is where a command prints: its result to stdout, and all else to stderr.
type terminal struct {
	stdout, stderr io.Writer
}

// logger is for commands other than serve, which only report trouble.
func (t terminal) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(t.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func main() {
	endings := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // To listen for it would undo nohup.
		endings = append(endings, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	os.Exit(run(ctx, os.Args[1:], terminal{os.Stdout, os.Stderr}))
}

func run(ctx context.Context, args []string, out terminal) int {
	options := []kong.Option{
		kong.Name("couchgate"),
		kong.Description(description),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.Writers(out.stdout, out.stderr),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Bind(out),
	}
	command, err := config.Parse(expandAliases(args), os.Getenv, append(options, commands()...)...)
	if err != nil {
		err = usageError{err}
	} else if err = command.Run(); err == nil {
		return 0
	}
	fmt.Fprintf(out.stderr, "couchgate: %v\n", err)
	if !errors.As(err, new(usageError)) {
		return exitFailure
	}
	fmt.Fprintln(out.stderr, "Add --help to see the commands and their settings.")
	return exitUsage
}

// usageError is a setting that is wrong.
type usageError struct{ error }

// expandAliases takes the other ways in which people ask for help or the version.
func expandAliases(args []string) []string {
	switch {
	case len(args) == 0:
		return []string{"--help"}
	case args[0] == "help":
		return append(args[1:], "--help")
	case args[0] == "--version":
		return []string{"version"}
	}
	return args
}
