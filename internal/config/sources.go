package config

import (
	"cmp"
	"fmt"
	"net"
	"strings"

	"github.com/alecthomas/kong"
)

// rank orders the places that a setting can come from.
type rank int

const (
	byDefault rank = iota
	byFile
	byVariable
	byFlag
)

// origin is where a setting came from, as an error message names it.
type origin struct {
	rank  rank
	label string
}

// sources finds the value of each flag that the command line left out.
type sources struct {
	getenv  func(string) string
	file    *file
	origins map[string]origin
	err     error
}

// mycouchVariables keep the environment of a mycouch deployment working.
var mycouchVariables = map[string]string{
	"couchdb-url":      "COUCHDB_INTERNAL_URL",
	"couchdb-user":     "COUCHDB_USER",
	"couchdb-password": "COUCHDB_PASSWORD",
	"issuer":           "CLERK_ISSUER_URL",
	"clerk-secret-key": "CLERK_SECRET_KEY",
	"app":              "APPLICATION_ID",
}

func variableOf(flag string) string {
	return "COUCHGATE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// UnknownVariables lists the names in an environment that look like settings, and are no command's.
func UnknownVariables(app *kong.Application, environment []string) (unknown []string) {
	known := map[string]bool{}
	for _, flag := range allFlags(app) {
		known[variableOf(flag.Name)] = true
	}
	for _, variable := range environment {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, variableOf("")) && !known[name] {
			unknown = append(unknown, name)
		}
	}
	return unknown
}

// resolve is a kong resolver.
func (s *sources) resolve(ctx *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
	if s.file == nil {
		if s.err = s.open(ctx); s.err != nil {
			return nil, s.err
		}
	}
	if flag.Name == "help" || flag.Name == "config" {
		return nil, nil
	}
	var text string
	for _, name := range trimmedUnique([]string{flag.Name, flag.Tag.Get("fallback")}) {
		if text, s.err = s.lookUp(flag, name); s.err != nil {
			return nil, s.err
		}
		if text != "" {
			return text, nil
		}
	}
	return nil, nil
}

// open notes which flags were given, and reads the file if there is one.
func (s *sources) open(ctx *kong.Context) (err error) {
	path := s.getenv(variableOf("config"))
	for _, step := range ctx.Path {
		if step.Flag == nil {
			continue
		}
		s.origins[step.Flag.Name] = origin{byFlag, "--" + step.Flag.Name}
		if step.Flag.Name == "config" {
			path, _ = ctx.FlagValue(step.Flag).(string)
		}
	}
	if path == "" || ctx.Selected() == nil {
		s.file = &file{}
		return nil
	}
	s.file, err = readFile(path, ctx.Flags())
	return err
}

// lookUp returns the text that name's variable or key gives to flag. An empty
// variable counts as unset, since compose files pass on unset ones that way.
func (s *sources) lookUp(flag *kong.Flag, name string) (text string, err error) {
	text, label := s.variable(name)
	if !flag.Tag.Has("secret") {
		text = strings.TrimSpace(text)
	}
	from := origin{byVariable, label}
	if text == "" {
		entry, ok := s.file.entries[name]
		if !ok {
			return "", nil
		}
		from = origin{byFile, s.file.Label(entry)}
		if text, err = entry.Text(flag.IsSlice() || flag.IsMap(), flag.IsMap()); err != nil {
			return "", fmt.Errorf("%s: %w", from.label, err)
		}
	}
	if flag.IsSlice() {
		text = kong.JoinEscaped(splitList(text, ','), ',')
	}
	if text == "" {
		return "", nil
	}
	s.origins[flag.Name] = from

	// Kong decodes it again, but its error would not say where the value came from.
	if _, err := decode(flag, text); err != nil {
		if flag.Tag.Has("secret") {
			return "", s.bad(flag.Name, "the value is not valid")
		}
		return "", s.bad(flag.Name, "%v", err)
	}
	return text, nil
}

func (s *sources) variable(flag string) (text, name string) {
	if name = variableOf(flag); s.getenv(name) != "" {
		return s.getenv(name), name
	}
	if name, ok := mycouchVariables[flag]; ok {
		return s.getenv(name), name
	}
	if host, port := s.getenv("PROXY_HOST"), s.getenv("PROXY_PORT"); flag == "listen" && host+port != "" {
		return net.JoinHostPort(cmp.Or(strings.Trim(host, "[]"), "127.0.0.1"), cmp.Or(port, "5985")), "PROXY_HOST and PROXY_PORT"
	}
	return "", ""
}

// bad is the error for a setting, named as the user gave it.
func (s *sources) bad(flag, format string, args ...any) error {
	return fmt.Errorf("%s: %s", cmp.Or(s.origins[flag].label, "--"+flag), fmt.Sprintf(format, args...))
}
