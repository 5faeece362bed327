package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// root holds the flags that every command has.
type root struct {
	Config string `placeholder:"FILE" help:"Read settings from this YAML file."`
}

// checker is a group of settings. Commands get the method by embedding one.
type checker interface {
	check(*sources) error
}

// Parse fills in and checks the command that args select. The commands come in
// options, as [kong.DynamicCommand]. An error names the setting and where it
// was given, and holds no secret.
func Parse(args []string, getenv func(string) string, options ...kong.Option) (*kong.Context, error) {
	from := &sources{getenv: getenv, origins: map[string]origin{}}
	parser, err := kong.New(&root{}, append(options,
		kong.Resolvers(kong.ResolverFunc(from.resolve)),
		kong.TypeMapper(reflect.TypeFor[int](), kong.MapperFunc(decodeDecimal)),
		kong.TypeMapper(reflect.TypeFor[time.Duration](), kong.MapperFunc(decodeDuration)),
	)...)
	if err != nil {
		return nil, err
	}
	ctx, err := parser.Parse(args)
	if from.err != nil {
		return nil, from.err // Kong would blame the flag for a fault of the file.
	}
	if err != nil {
		return nil, withoutSecrets(err, parser, args)
	}
	if err := cmp.Or(refuseEmptyLists(ctx), checkMinimums(ctx, from)); err != nil {
		return nil, err
	}
	for _, step := range ctx.Path {
		if step.Command == nil {
			continue
		}
		if settings, ok := reflect.Indirect(step.Command.Target).Addr().Interface().(checker); ok {
			if err := settings.check(from); err != nil {
				return nil, err
			}
		}
	}
	return ctx, nil
}

// refuseEmptyLists keeps a script's unset variable, as in --audience "$AUD", from lifting a restriction.
func refuseEmptyLists(ctx *kong.Context) error {
	for _, step := range ctx.Path {
		if step.Flag == nil || !step.Flag.Tag.Has("narrows") {
			continue
		}
		if list, _ := step.Flag.Target.Interface().([]string); len(trimmedUnique(list)) == 0 {
			return fmt.Errorf("--%s: the value is empty; to allow any, leave the flag out", step.Flag.Name)
		}
	}
	return nil
}

func checkMinimums(ctx *kong.Context, from *sources) error {
	for _, flag := range ctx.Flags() {
		if !flag.Tag.Has("min") {
			continue
		}
		floor, err := decode(flag, flag.Tag.Get("min"))
		if err != nil {
			return err
		}
		if flag.Target.Int() < floor.Int() {
			return from.bad(flag.Name, "must be at least %v, not %v", floor, flag.Target)
		}
	}
	return nil
}

// withoutSecrets rewords the errors in which kong would quote a secret from the command line.
func withoutSecrets(err error, parser *kong.Kong, args []string) error {
	secret := map[string]bool{}
	for _, flag := range allFlags(parser.Model) {
		if flag.Tag.Has("secret") {
			secret["--"+flag.Name] = true
		}
	}
	for i, arg := range args {
		name, _, joined := strings.Cut(arg, "=")
		if !secret[name] {
			continue
		}
		if !joined && strings.HasPrefix(err.Error(), name+":") {
			return fmt.Errorf("%s needs a value; write one that begins with a dash as %s=VALUE", name, name)
		}
		// The stray word may be the rest of a secret that has a space in it.
		if stray, ok := strings.CutPrefix(err.Error(), "unexpected argument "); ok {
			for _, later := range args[i+1:] {
				if strings.HasPrefix(stray, later) {
					return fmt.Errorf("unexpected argument after %s; put a value that has spaces in quotes", name)
				}
			}
		}
	}
	if strings.Contains(err.Error(), "://") && strings.HasPrefix(err.Error(), "unexpected argument ") {
		return errors.New("unexpected argument: a URL needs a flag before it, such as --couchdb-url")
	}
	return err
}

// allFlags lists the flags of every command.
func allFlags(app *kong.Application) (flags []*kong.Flag) {
	_ = kong.Visit(app, func(node kong.Visitable, next kong.Next) error { // The visitor returns no error.
		if flag, ok := node.(*kong.Flag); ok {
			flags = append(flags, flag)
		}
		return next(nil)
	})
	return flags
}
