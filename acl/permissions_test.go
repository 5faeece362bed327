package acl

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestARouteNeedsAllThatItLists(t *testing.T) {
	reader := Powers{Permissions: []string{"USER_READ"}, Admin: true}
	assert.NoError(t, UseBackOffice(reader, []string{administer, "USER_READ"}))
	assert.ErrorContains(t, UseBackOffice(reader, []string{administer, "USER_DELETE"}), "USER_DELETE")
	reader.Admin = false
	assert.ErrorContains(t, UseBackOffice(reader, []string{"USER_READ", administer}), "an administrator")
}
