package proxy

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"net/url"

	"couchgate/acl"
	"couchgate/internal/ident"
)

// ownLocalPrefix sets a viewer's _local documents apart from everyone else's. It finds stored checkpoints, so it must not change.
func ownLocalPrefix(user ident.UserID) string {
	digest := sha256.Sum256([]byte(user))
	return "viewer-" + hex.EncodeToString(digest[:16]) + "-"
}

func ownLocalPath(user ident.UserID, id string) string {
	return "/_local/" + ownLocalPrefix(user) + url.QueryEscape(id)
}

// hideOwnLocal returns an edit that gives a reply the id that the viewer asked for. The id is the first thing in it.
func hideOwnLocal(user ident.UserID) func([]byte) []byte {
	prefix := []byte(ownLocalPrefix(user))
	return func(reply []byte) []byte { return bytes.Replace(reply, prefix, nil, 1) }
}

// refuseDocuments answers _bulk_docs as a validation function would that forbids everything.
// A refusal of the whole request would end a two-way sync, and with it the pull.
func (p *Proxy) refuseDocuments(dr *dbRequest) error {
	body, err := p.readBody(dr.w, dr.r, acl.BulkDocsBody)
	if err != nil {
		return err
	}
	defer body.close()
	if err := body.requireDocumentList(); err != nil {
		return err
	}
	for i := range body.bulk.documents {
		body.bulk.documents[i].refusal = "you may read this database, but not write to it"
	}
	resp, err := body.sendAllowed(nil, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	return p.copyResponse(dr.w, dr.r, resp, "")
}
