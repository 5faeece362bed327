package registry

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/internal/ident"
)

func TestConflictingOrganizationsKeepTheNewestWordOnEachMember(t *testing.T) {
	follow := func(user ident.UserID, role ident.Role, at int64, groups ...string) func(*Tenant) {
		return func(org *Tenant) {
			org.SetRole(user, role)
			org.SetGroups(user, groups)
			org.member(user).TokenAt = at
		}
	}
	empty := func() *Tenant { return &Tenant{ID: ident.OrganizationPrefix + "acme"} }
	// Each side has made the tenant itself.
	left := edited(edited(empty(), follow(ann, ident.Viewer, 30)), follow(bob, ident.Member, 10))
	right := edited(edited(empty(), follow(ann, ident.Admin, 20, "old")), follow(owner, ident.Member, 5))
	right.noteRemoval(bob, 15)

	for _, merged := range []*Tenant{mergedTenant(left, right), mergedTenant(right, left)} {
		assert.Empty(t, merged.Owner)
		assert.Equal(t, ident.Viewer, merged.Membership(ann).Role)
		assert.Empty(t, merged.Membership(ann).Groups)
		assert.Empty(t, merged.Membership(bob).Role)
		assert.Equal(t, ident.Member, merged.Membership(owner).Role)
	}
}

func TestAForgottenRemovalStillKeepsOlderTokensOut(t *testing.T) {
	org := new(Tenant)
	for i := range int64(removalsKept + 10) {
		org.noteRemoval(ident.UserID(fmt.Sprint("user_", i+1)), i+1)
	}
	assert.Len(t, org.RemovedAt, removalsKept+1, "and one for everyone")
	assert.EqualValues(t, 10, org.removedAt("user_1"))
	assert.EqualValues(t, 500, org.removedAt("user_500"))
}
