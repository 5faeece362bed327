package config

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"github.com/prometheus/common/model"

	"couchgate/acl"
	"couchgate/internal/config/bytesize"
	"couchgate/internal/ident"
)

// decode reads text as a value of a flag, and leaves the flag as it is.
func decode(flag *kong.Flag, text string) (reflect.Value, error) {
	value := reflect.New(flag.Target.Type()).Elem()
	return value, flag.Mapper.Decode(&kong.DecodeContext{Value: flag.Value, Scan: kong.Scan().PushTyped(text, kong.FlagValueToken)}, value)
}

// decodeDecimal replaces kong's reading of an int, for which 010 is eight.
func decodeDecimal(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("number", &text); err != nil {
		return err
	}
	number, err := strconv.Atoi(text)
	if err != nil {
		return fmt.Errorf("%q is not a whole number such as 1000", text)
	}
	target.SetInt(int64(number))
	return nil
}

func decodeDuration(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("duration", &text); err != nil {
		return err
	}
	duration, err := ParseDuration(text)
	target.SetInt(int64(duration))
	return err
}

// ParseDuration reads Go's durations, and Prometheus's, which have days and weeks.
func ParseDuration(text string) (time.Duration, error) {
	if duration, err := time.ParseDuration(text); err == nil {
		return duration, nil
	}
	duration, err := model.ParseDuration(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 15m, 1h30m or 7d", text)
	}
	return time.Duration(duration), nil
}

// Size is a number of bytes, written plain or with a unit, as in 16KiB.
type Size int64

// UnmarshalText reads a size.
func (s *Size) UnmarshalText(text []byte) error {
	size, err := bytesize.Parse(string(text))
	*s = Size(size)
	return err
}

// SharedDB is a database that all signed-in users share.
type SharedDB struct {
	Name     string
	Writable bool
}

// UnmarshalText reads NAME or NAME:rw.
func (d *SharedDB) UnmarshalText(text []byte) error {
	name, mode, hasMode := strings.Cut(strings.TrimSpace(string(text)), ":")
	if hasMode && mode != "rw" {
		return fmt.Errorf("%q is neither NAME, for a read-only database, nor NAME:rw", text)
	}
	*d = SharedDB{Name: name, Writable: hasMode}
	return nil
}

// RolePermissions holds the roles that the settings name. Any other role keeps its default.
type RolePermissions map[ident.ServerRole][]string

// Decode adds a comma-separated list of ROLE=PERM+PERM.
func (r *RolePermissions) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("ROLE=PERM+PERM", &text); err != nil {
		return err
	}
	if *r == nil {
		*r = RolePermissions{}
	}
	for _, grant := range splitList(text, ',') {
		name, list, ok := strings.Cut(grant, "=")
		if !ok {
			return fmt.Errorf("%q is not of the form ROLE=PERM+PERM", grant)
		}
		role := ident.ServerRole(strings.TrimSpace(name))
		if role != ident.ServerAdmin && role != ident.ServerUser && role != ident.ServerGuest {
			return fmt.Errorf("%q is not a role; the roles are ADMIN, USER and GUEST", role)
		}
		granted := splitList(list, '+')
		for _, permission := range granted {
			if !slices.Contains(acl.Permissions(), permission) {
				return fmt.Errorf("%q is not a permission; the permissions are %s", permission, strings.Join(acl.Permissions(), ", "))
			}
		}
		(*r)[role] = append((*r)[role], granted...)
	}
	return nil
}

// splitList splits at each separator that has no backslash before it.
func splitList(text string, separator rune) []string {
	return trimmedUnique(kong.SplitEscaped(text, separator))
}

// trimmedUnique trims the items, and drops those that are empty or repeated.
func trimmedUnique(items []string) []string {
	var kept []string
	for _, item := range items {
		if item = strings.TrimSpace(item); item != "" && !slices.Contains(kept, item) {
			kept = append(kept, item)
		}
	}
	return kept
}
