package backoffice

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/labstack/echo/v4"

	"couchgate/api"
	"couchgate/internal/backoffice/wire"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/strictjson"
	"couchgate/internal/routes"
)

const bodyKey = "backoffice.body"

// operation is what the contract says of one route. Its schemas are applied here, one value at a time, because
// kin-openapi's request filter quotes the values in its errors, and a value can be a password.
type operation struct {
	public      bool
	permissions []string
	parameters  openapi3.Parameters
	body        *openapi3.Schema
}

// loadOperations returns the operations by their method and Echo path.
func loadOperations() (map[string]*operation, error) {
	contract, err := openapi3.NewLoader().LoadFromData([]byte(api.Contract()))
	if err != nil {
		return nil, fmt.Errorf("reading the contract: %w", err)
	}
	operations, toEcho := map[string]*operation{}, strings.NewReplacer("{", ":", "}", "")
	for path, item := range contract.Paths.Map() {
		for method, given := range item.Operations() {
			op := &operation{
				public:     given.Security != nil && len(*given.Security) == 0,
				parameters: slices.Concat(item.Parameters, given.Parameters),
			}
			permissions, _ := given.Extensions["x-permissions"].([]any)
			for _, permission := range permissions {
				op.permissions = append(op.permissions, fmt.Sprint(permission))
			}
			if given.RequestBody != nil {
				op.body = given.RequestBody.Value.Content.Get(echo.MIMEApplicationJSON).Schema.Value
			}
			operations[method+" "+toEcho.Replace(path)] = op
		}
	}
	return operations, nil
}

func (s *Service) operation(route routes.Route) (*operation, error) {
	operations, err := s.operations()
	if err != nil {
		return nil, err
	}
	op := operations[route.Methods+" "+route.Path]
	if op == nil || op.public != (route.Access == routes.Public) || !op.public && len(op.permissions) == 0 {
		return nil, fmt.Errorf("the contract does not say who may %s %s, or disagrees with the route table", route.Methods, route.Path)
	}
	return op, nil
}

// check holds a request to the contract, and keeps its body for bodyOf.
func (op *operation) check(c echo.Context, limits strictjson.Limits) error {
	var body []byte
	if op.body != nil {
		var err error
		if body, err = readJSON(c.Request(), limits); err != nil {
			return err
		}
	}
	found := op.checkParameters(c)
	if len(found) == 0 && op.body != nil {
		fields, err := strictjson.Object(body)
		if err != nil {
			return err
		}
		found = checkFields(op.body, fields)
		c.Set(bodyKey, body)
	}
	return found.err()
}

func readJSON(r *http.Request, limits strictjson.Limits) ([]byte, error) {
	body, err := limits.Read(r)
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); len(body) > 0 && kind != echo.MIMEApplicationJSON {
		return nil, apierr.New(http.StatusUnsupportedMediaType, "bad_content_type", "Content-Type must be application/json")
	}
	return body, err
}

// bodyOf decodes the body that check has passed.
func bodyOf[T any](c echo.Context) (body T, err error) {
	data, _ := c.Get(bodyKey).([]byte)
	err = strictjson.Decode(data, &body)
	return body, err
}

func (op *operation) checkParameters(c echo.Context) (found invalidFields) {
	query, err := url.ParseQuery(c.Request().URL.RawQuery)
	if err != nil {
		return invalidFields{{Key: "query", Reason: "the query string has a broken escape or a bare semicolon"}}
	}
	for _, ref := range op.parameters {
		parameter := ref.Value
		var values []string
		switch parameter.In {
		case openapi3.ParameterInPath:
			value, _ := url.PathUnescape(c.Param(parameter.Name)) // The server has refused a broken escape.
			values = []string{value}
		case openapi3.ParameterInHeader:
			values = slices.DeleteFunc(slices.Clone(c.Request().Header.Values(parameter.Name)), func(v string) bool { return v == "" })
		default:
			values = query[parameter.Name]
			delete(query, parameter.Name)
		}
		if fault := parameterFault(parameter, values); fault != "" {
			found = append(found, wire.Invalid{Key: parameter.Name, Reason: fmt.Sprintf("parameter %q %s", parameter.Name, fault)})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		// Part of a secret value that was sent unescaped can arrive as a name.
		if len(name) > longestQuoted || strings.ContainsAny(name, `"{}`) {
			name = "query"
		}
		found = append(found, wire.Invalid{Key: name, Reason: fmt.Sprintf("unknown parameter %q", name)})
	}
	return found
}

const isRequired = "is required"

func parameterFault(parameter *openapi3.Parameter, values []string) string {
	switch {
	case len(values) == 0 && parameter.Required:
		return isRequired
	case len(values) == 0:
		return ""
	case len(values) > 1:
		return "is given more than once"
	case !utf8.ValidString(values[0]):
		return "is not UTF-8"
	}
	schema, text := parameter.Schema.Value, values[0]
	switch {
	case schema.Type.Is(openapi3.TypeInteger):
		number, err := strconv.ParseInt(text, 10, 64)
		if err != nil && !errors.Is(err, strconv.ErrRange) {
			return "must be a whole number"
		}
		return fault(schema, float64(number))
	case schema.Type.Is(openapi3.TypeBoolean) && (text == "true" || text == "false"):
		return ""
	}
	return fault(schema, text)
}

func checkFields(schema *openapi3.Schema, fields strictjson.Fields) (found invalidFields) {
	for _, name := range schema.Required {
		if _, given := fields[name]; !given {
			found = append(found, wire.Invalid{Key: name, Reason: fmt.Sprintf("field %q %s", name, isRequired)})
		}
	}
	for _, name := range fields.Names() {
		property := schema.Properties[name]
		if property == nil {
			found = append(found, wire.Invalid{Key: clip(name), Reason: strictjson.Unknown(name).Error()})
		} else if fault := fault(property.Value, parseValue(fields[name])); fault != "" {
			found = append(found, wire.Invalid{Key: name, Reason: fmt.Sprintf("field %q %s", name, fault)})
		}
	}
	return found
}

// parseValue reads valid JSON, and keeps its numbers as they are written.
func parseValue(data json.RawMessage) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	_ = decoder.Decode(&value)
	return value
}

// fault says how a value breaks its schema, without quoting it, or returns "".
func fault(schema *openapi3.Schema, value any) string {
	err := schema.VisitJSON(value)
	if err == nil {
		return ""
	}
	if broken, ok := errors.AsType[*openapi3.SchemaError](err); ok {
		return "is not valid: " + broken.Reason
	}
	return "is not valid"
}
