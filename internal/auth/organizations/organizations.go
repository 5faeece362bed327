// Package organizations reads what identity providers say of their organisations, in tokens and in webhooks.
package organizations

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"

	"couchgate/internal/ident"
)

// costLimit stops an expression after about this many steps.
const costLimit = 100_000

// Entry is one organisation in a token, under the provider's own id.
type Entry struct {
	ID     string     `json:"id"`
	Name   string     `json:"name"`
	Role   ident.Role `json:"role"`
	Groups []string   `json:"groups"`
}

// Reader lists the organisations in a token's claims. It does not check the entries.
type Reader func(claims map[string]any) ([]Entry, error)

var presets = map[string]func(claims map[string]any) []Entry{"clerk": clerk, "auth0": auth0, "workos": workOS, "keycloak": keycloak}

// NewReader returns the reader for a value of --organizations: a preset's name, or a CEL expression.
func NewReader(setting string) (Reader, error) {
	if preset := presets[strings.TrimSpace(setting)]; preset != nil {
		return func(claims map[string]any) ([]Entry, error) { return preset(claims), nil }, nil
	}
	program, err := compile(setting)
	if err != nil {
		return nil, fmt.Errorf("it must be clerk, auth0, workos, keycloak, or a CEL expression over claims that gives a list: %w", err)
	}
	return func(claims map[string]any) ([]Entry, error) { return evaluate(program, claims) }, nil
}

func compile(expression string) (cel.Program, error) {
	env, err := cel.NewEnv(cel.Variable("claims", cel.MapType(cel.StringType, cel.DynType)), cel.OptionalTypes(), ext.Strings())
	if err != nil {
		return nil, err
	}
	checked, issues := env.Compile(expression)
	if issues.Err() != nil {
		return nil, errors.New(issues.Errors()[0].Message)
	}
	if kind := checked.OutputType().Kind(); kind != types.ListKind && kind != types.DynKind {
		return nil, fmt.Errorf("this one gives %s", checked.OutputType())
	}
	return env.Program(checked, cel.CostLimit(costLimit))
}

func evaluate(program cel.Program, claims map[string]any) (entries []Entry, err error) {
	result, _, err := program.Eval(map[string]any{"claims": claims})
	if err != nil {
		return nil, err
	}
	value, err := result.ConvertToNative(types.JSONValueType)
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.DisallowUnknownFields() // A misspelt "role" would make a viewer a member.
	if err := decoder.Decode(&entries); err != nil {
		return nil, fmt.Errorf("the expression must give a list of {id, name, role, groups}, all text: %w", err)
	}
	return entries, nil
}

// clerk reads both versions of Clerk's session token.
func clerk(claims map[string]any) []Entry {
	id, slug, role := claims["org_id"], claims["org_slug"], claims["org_role"]
	if o, isVersion2 := claims["o"].(map[string]any); isVersion2 {
		id, slug, role = o["id"], o["slg"], o["rol"]
	}
	return entry(id, slug, texts(strings.TrimPrefix(text(role), "org:")), "")
}

// auth0 reads permissions, since Auth0 puts no roles into a token. It keeps those that name a role, because
// a user may have many more permissions than a member can have groups.
func auth0(claims map[string]any) []Entry {
	const prefix = "org:"
	roles := slices.DeleteFunc(texts(claims["permissions"]), func(permission string) bool {
		role, prefixed := strings.CutPrefix(permission, prefix)
		return !prefixed || ident.Role(role).Rank() == 0
	})
	return entry(claims["org_id"], claims["org_name"], roles, prefix)
}

func workOS(claims map[string]any) []Entry {
	return entry(claims["org_id"], nil, append(texts(claims["roles"]), texts(claims["role"])...), "")
}

// keycloak takes the alias as the id. Keycloak's own id is in a token only if a mapper adds it, and
// turning that on must not lead to another tenant.
func keycloak(claims map[string]any) (entries []Entry) {
	details, _ := claims["organization"].(map[string]any)
	for _, alias := range append(texts(claims["organization"]), slices.Sorted(maps.Keys(details))...) {
		detail, _ := details[alias].(map[string]any)
		entries = append(entries, entry(alias, nil, texts(detail["groups"]), "/")...)
	}
	return entries
}

// entry returns one organisation, or none without an id. What the provider calls the user's roles become their
// groups, so that rules can tell them apart. The highest that is one of our roles, behind prefix, is also their role.
func entry(id, name any, groups []string, prefix string) []Entry {
	if text(id) == "" {
		return nil
	}
	e := Entry{ID: text(id), Name: text(name), Groups: groups}
	for _, role := range ident.Roles {
		if slices.Contains(groups, prefix+string(role)) {
			e.Role = role
		}
	}
	return []Entry{e}
}

func text(value any) string {
	s, _ := value.(string)
	return s
}

// texts reads a string or a list of strings, and leaves out the empty ones.
func texts(value any) (all []string) {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		if s := text(item); s != "" {
			all = append(all, s)
		}
	}
	return all
}
