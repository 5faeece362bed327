package backoffice

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/labstack/echo/v4"

	"couchgate/internal/backoffice/wire"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/precondition"
	"couchgate/internal/registry"
)

// ListAttributeDefinitions lists the attributes that can be set.
func (s *Service) ListAttributeDefinitions(c echo.Context) error {
	defined, err := s.Registry.Attributes(c.Request().Context())
	if err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.AttributeDefinitionList{Data: each(defined, func(a *registry.Attribute) wire.AttributeDefinition {
		return wire.AttributeDefinition{Key: a.Key, Type: wire.AttributeType(a.Type)}
	})})
}

// DefineAttribute adds a definition, or changes its type.
func (s *Service) DefineAttribute(c echo.Context, key string) error {
	body, err := bodyOf[wire.AttributeTyping](c)
	if err != nil {
		return err
	}
	check := func(current string) error { return precondition.Check(c.Request().Header, "this attribute", current) }
	if err := s.Registry.DefineAttribute(c.Request().Context(), key, string(body.Type), check); err != nil {
		return err
	}
	return c.JSON(http.StatusOK, wire.AttributeDefinitionReply{Data: wire.AttributeDefinition{Key: key, Type: body.Type}})
}

// DeleteAttributeDefinition removes a definition.
func (s *Service) DeleteAttributeDefinition(c echo.Context, key string) error {
	if err := s.Registry.DeleteAttribute(c.Request().Context(), key); err != nil {
		return err
	}
	return c.NoContent(http.StatusNoContent)
}

// coerceAttributes gives each value its defined type. A nil value stands for a removal.
func (s *Service) coerceAttributes(ctx context.Context, given wire.AttributeChanges) (map[string]any, error) {
	const mostListed = 1000
	if len(given) == 0 {
		return nil, nil
	}
	defined, err := s.Registry.Attributes(ctx)
	if err != nil {
		return nil, err
	}
	types := map[string]wire.AttributeType{}
	for _, a := range defined {
		types[a.Key] = wire.AttributeType(a.Type)
	}
	values := map[string]any{}
	var found invalidFields
	for _, key := range slices.Sorted(maps.Keys(given)) {
		if types[key] == "" {
			found = append(found, wire.Invalid{Key: clip(key), Reason: fmt.Sprintf("No attribute definition found for key '%s'", clip(key))})
		} else if values[key], err = coerce(types[key], given[key]); err != nil {
			found.check(key, err)
		}
	}
	if len(found) > 0 {
		refusal := apierr.BadRequest("One or more user attributes are invalid")
		refusal.Cause = invalidAttributes{found[:min(len(found), mostListed)]}
		return nil, refusal
	}
	return values, nil
}

func (s *Service) mergeAttributes(stored registry.Verbatim, changes map[string]any) (registry.Verbatim, error) {
	if len(changes) == 0 {
		return stored, nil
	}
	merged, _ := parseValue(objectOf(stored)).(map[string]any)
	if merged == nil {
		merged = map[string]any{}
	}
	maps.Copy(merged, changes)
	maps.DeleteFunc(merged, func(_ string, value any) bool { return value == nil })
	return s.storedObject("the user's attributes", merged)
}
