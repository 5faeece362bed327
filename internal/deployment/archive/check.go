package archive

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"couchgate/internal/protocol/dbname"
	"couchgate/internal/registry"
	"couchgate/internal/store/transfer"
)

// Checked is an archive that has been read to its end and found whole. Only such a one can be restored.
type Checked struct {
	Manifest
	Summary Summary
	// UnderReadRule lists the databases of a tenant's archive in which a read rule may have hidden documents.
	UnderReadRule []string

	file   io.ReadSeeker
	sha256 string
	// shared lists the databases of a deployment's archive that are outside its prefix.
	shared []string
}

// Check reads a whole archive, and writes nothing. A restore reads the file a second time.
func Check(ctx context.Context, file io.ReadSeeker) (*Checked, error) {
	r, manifest, err := newReader(file)
	if err != nil {
		return nil, err
	}
	c := &checker{Checked: &Checked{Manifest: manifest, file: file}}
	end, err := r.visit(ctx, c)
	switch {
	case err != nil:
		return nil, err
	case end.Databases != c.Summary.Databases || end.Revisions != c.Summary.Revisions:
		return nil, damaged(errors.New("its counts do not match"))
	case manifest.Tenant != nil:
		if err := manifest.Tenant.check(); err != nil {
			return nil, damaged(err)
		}
	case !c.hasRegistry:
		return nil, damaged(errors.New("it has no registry"))
	case manifest.Deployment.RegistryFormat > registry.Format():
		return nil, fmt.Errorf("its registry has format %d, and this couchgate knows formats up to %d: run a newer couchgate",
			manifest.Deployment.RegistryFormat, registry.Format())
	}
	c.Summary, c.sha256 = end.Summary, end.SHA256
	return c.Checked, nil
}

// checker counts what it visits, and refuses what an archive of its kind must not hold.
type checker struct {
	*Checked
	hasRegistry bool
}

func (c *checker) database(db database) error {
	c.Summary.Databases++
	switch {
	case c.Tenant != nil && !dbname.Legal(db.Name), db.Name == "" || strings.HasPrefix(db.Name, "_"):
		return damaged(fmt.Errorf("no database can be named %.300q", db.Name))
	case c.Tenant != nil:
		if t := c.Tenant; slices.Contains(t.UnderReadRule, db.Name) || t.UnderReadRule == nil && t.HadRules {
			c.UnderReadRule = append(c.UnderReadRule, db.Name)
		}
	case db.Name == dbname.Registry(c.Deployment.Prefix):
		c.hasRegistry = true
	case !dbname.Owned(c.Deployment.Prefix, db.Name):
		c.shared = append(c.shared, db.Name)
	}
	return nil
}

func (c *checker) revisions(batch []transfer.Revision) error {
	c.Summary.Revisions += len(batch)
	return nil
}

func (c *checker) withAttachments(transfer.Revision, func() (io.Reader, error)) error {
	c.Summary.Revisions++
	return nil
}

func (c *checker) locals([]json.RawMessage) error {
	if c.Tenant != nil {
		return damaged(errors.New("a tenant's archive has _local documents"))
	}
	return nil
}

func (*checker) deleted() error { return nil }
