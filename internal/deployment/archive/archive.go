// Package archive writes one tenant, or a whole deployment, to a stream that either store can be restored from.
// Neither direction holds more than a batch of documents in memory.
//
// An archive is a gzipped tar, whose entries come in this order:
//
//	couchgate.json                      the Manifest
//	databases/NAME/database.json        starts a database
//	databases/NAME/000001.jsonl         leaf revisions with their histories, one on each line
//	databases/NAME/000002.json          one leaf revision that has attachments
//	databases/NAME/000002/1-photo.jpg   each of those, as it is stored
//	databases/NAME/000003.local         _local documents, one on each line
//	databases/NAME/000004.deleted       says that the database was deleted while it was read
//	end.json                            the counts, and a SHA-256 of the entries before it
package archive

import (
	"encoding/json"
	"fmt"
	"hash"
	"time"

	"couchgate/internal/ident"
)

// format is the version of the layout above and of the types below.
const format = 1

const (
	manifestEntry = "couchgate.json"
	databaseEntry = "database.json"
	endEntry      = "end.json"

	revisionsSuffix = ".jsonl"
	revisionSuffix  = ".json"
	localsSuffix    = ".local"
	deletedSuffix   = ".deleted"
)

// Manifest says what an archive holds. It has either a Tenant or a Deployment.
type Manifest struct {
	Format    int       `json:"format"`
	CreatedAt time.Time `json:"createdAt"`
	// Origin is the id of the deployment that wrote it.
	Origin     string      `json:"origin"`
	Tenant     *Tenant     `json:"tenant,omitempty"`
	Deployment *Deployment `json:"deployment,omitempty"`
}

// Tenant is an exported tenant's record.
type Tenant struct {
	ID          ident.TenantID  `json:"id"`
	Name        string          `json:"name"`
	Application string          `json:"applicationId,omitempty"`
	Personal    bool            `json:"personal,omitempty"`
	Metadata    json.RawMessage `json:"metadata,omitempty"`
	CreatedAt   time.Time       `json:"createdAt"`
	Members     []Member        `json:"members"`
	// HadRules says that an app of the deployment has had rules, so that devices hold revisions which only it recognises.
	HadRules bool `json:"hasCopies,omitempty"`
	// UnderReadRule lists the databases that had a read rule. It is nil in an archive that does not say.
	UnderReadRule []string `json:"underReadRule"`
}

// Member is a membership, with enough of its user to make them in another deployment.
type Member struct {
	User        ident.UserID `json:"userId"`
	Name        string       `json:"name,omitempty"`
	Role        ident.Role   `json:"role"`
	Groups      []string     `json:"groups,omitempty"`
	Provisioned bool         `json:"provisioned,omitempty"`
	Deleted     bool         `json:"deleted,omitempty"`

	// An owner cannot see these, so their export lacks them.
	Email     string       `json:"email,omitempty"`
	Alias     ident.UserID `json:"alias,omitempty"`
	Suspended bool         `json:"suspended,omitempty"`
}

// Deployment describes a backup.
type Deployment struct {
	Prefix         string `json:"prefix"`
	RegistryFormat int    `json:"registryFormat"`
}

// database is the content of a databaseEntry.
type database struct {
	// Name is the client's in a tenant's archive, and the upstream one in a deployment's.
	Name      string `json:"name"`
	RevsLimit int    `json:"revsLimit"`
	// Security is only in a deployment's archive.
	Security json.RawMessage `json:"security,omitempty"`
}

// Summary counts what an archive holds.
type Summary struct {
	Databases int `json:"databases"`
	// Documents counts one again if it was written while its database was read.
	Documents int `json:"documents"`
	Revisions int `json:"revisions"`
	// Partial says that a read rule kept some documents from the owner who exported it.
	Partial bool `json:"partial,omitempty"`
}

func (s Summary) String() string {
	return fmt.Sprintf("Databases: %d. Documents: %d (%d leaf revisions).", s.Databases, s.Documents, s.Revisions)
}

// ending is the content of the endEntry. Its digest still protects an archive that a browser has unzipped.
type ending struct {
	Summary
	SHA256 string `json:"sha256"`
}

// hashHeader adds an entry's name and size to the digest, ahead of its content.
func hashHeader(digest hash.Hash, name string, size int64) {
	fmt.Fprintf(digest, "%q %d\n", name, size)
}
