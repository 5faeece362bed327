package couch

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
)

// IsScratchDatabase reports whether a name is one that WithScratchDatabase makes.
func (s *Store) IsScratchDatabase(name string) bool {
	random, found := strings.CutPrefix(name, s.prefix+separator+"scratch-")
	return found && !strings.Contains(random, separator)
}

// SharedNotePrefix and a shared database's name make the id of a document in the registry.
// A backup needs it, since nothing in a public database says that the deployment uses it.
const SharedNotePrefix = "_local/shared:"

func (s *Store) noteShared(ctx context.Context, name string) error {
	note := Path(s.RegistryName()) + DocumentPath(SharedNotePrefix+name)
	status, err := s.Call(ctx, http.MethodGet, note, nil, nil, http.StatusNotFound)
	if err == nil && status == http.StatusNotFound {
		// A full disk must not stop reading. The note is then written after the next start.
		_, err = s.Call(ctx, http.MethodPut, note, struct{}{}, nil, http.StatusConflict, http.StatusInsufficientStorage)
	}
	return err
}

// AdmitsMember reports whether a database's _security names the deployment's member, as that of a shared database does.
func (s *Store) AdmitsMember(ctx context.Context, name string) (bool, error) {
	var security struct{ Members group }
	_, err := s.Call(ctx, http.MethodGet, Path(name)+"/_security", nil, &security, http.StatusNotFound)
	return slices.Contains(security.Members.Names, s.serviceUser(AsMember)), err
}

// RestoreDatabase makes sure that a database exists, and gives it the _security that
// it had under another prefix, with this deployment's service users in place of that one's.
func (s *Store) RestoreDatabase(ctx context.Context, name string, shards int, security json.RawMessage, formerPrefix string) error {
	if _, err := s.ensure(ctx, name, shards, restrictToAdmins); err != nil {
		return err
	}
	former, text := &Store{prefix: formerPrefix}, string(security)
	for _, as := range []Identity{AsMember, AsOwner} {
		text = strings.ReplaceAll(text, `"`+former.serviceUser(as)+`"`, `"`+s.serviceUser(as)+`"`)
	}
	_, err := s.Call(ctx, http.MethodPut, Path(name)+"/_security", json.RawMessage(text), nil)
	return err
}
