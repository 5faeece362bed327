package mover

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"couchgate/internal/store/couch"
	"couchgate/internal/store/transfer"
)

// usersDatabase is the one database that the deployment shares with all else on the target.
const usersDatabase = "_users"

// movableUsers filters a page of _users, dropping service users, design documents and names that the target already has.
func (r *run) movableUsers(ctx context.Context, documents []transfer.Leaves) ([]transfer.Leaves, error) {
	// The first start on the target provisions the service users, and their presence tells a later run that the target is in use.
	documents = slices.DeleteFunc(documents, func(doc transfer.Leaves) bool {
		return r.From.IsServiceUser(doc.ID) || strings.HasPrefix(doc.ID, "_design/")
	})
	var clashingUsers []transfer.Leaves
	err := transfer.Retry(ctx, func() (err error) {
		clashingUsers, err = r.clashingUsers(ctx, documents)
		return err
	})
	for _, user := range clashingUsers {
		r.reportDifference(usersDatabase, user.ID, "CouchDB has another user of this name, whose password and roles the copy could replace; delete one of the two")
		documents = slices.DeleteFunc(documents, func(doc transfer.Leaves) bool { return doc.ID == user.ID })
	}
	return documents, err
}

// clashingUsers returns the users who exist in both stores, each with a revision that the other lacks.
func (r *run) clashingUsers(ctx context.Context, documents []transfer.Leaves) ([]transfer.Leaves, error) {
	missing, err := r.target(usersDatabase).Missing(ctx, documents)
	if err != nil {
		return nil, err
	}
	theirs, err := r.target(usersDatabase).LeavesOf(ctx, transfer.IDs(missing))
	if err != nil {
		return nil, err
	}
	onlyOnTarget, err := r.source(usersDatabase).Missing(ctx, theirs)
	if err != nil {
		return nil, err
	}
	var both []transfer.Leaves
	for _, user := range onlyOnTarget {
		err := r.source(usersDatabase).Call(ctx, http.MethodHead, couch.DocumentPath(user.ID), nil, nil)
		if err == nil {
			err = r.target(usersDatabase).Call(ctx, http.MethodHead, couch.DocumentPath(user.ID), nil, nil)
		}
		if err == nil {
			both = append(both, user)
		} else if !transfer.IsMissing(err) {
			return nil, err
		}
	}
	return both, nil
}
