package designdocs

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/internal/store/couch"
)

// format is the version of the published set, and of the mark in each design document.
const format = 1

// maxVersions bounds publication.Versions. A set from before that many changes counts as new.
const maxVersions = 100

// publication is the set that is in force: that of the instance that started last, unless one with a newer set
// was running. Every instance installs it, whatever its own files say, so none undoes another's work.
type publication struct {
	Rev    string `json:"_rev,omitempty"`
	Format int    `json:"format"`
	// Apps holds the text of each design document by app and id.
	Apps map[string]map[string]string `json:"apps"`
	// Versions has the digests of the latest sets, oldest first. A set that comes back in force keeps its place.
	Versions []string `json:"versions,omitempty"`
}

func (p publication) digest() string {
	text, _ := json.Marshal(p.Apps) // It holds only text. The keys come out sorted.
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}

// Options says where the files are.
type Options struct {
	Dir   string
	Store *couch.Store
	// Serves reports whether tenants can have a database of this name.
	Serves func(app string) bool
	// AreHeld reports whether an instance whose own files are in force is running.
	AreHeld func(context.Context) (bool, error)
	Logger  *slog.Logger
}

// Installer brings databases up to date.
type Installer struct {
	store *couch.Store
	own   publication
}

// Check reads the files as Publish does, but needs no store.
func Check(dir string, serves func(app string) bool) (count int, err error) {
	files, err := loadFor(dir, serves)
	return len(files), err
}

func loadFor(dir string, serves func(app string) bool) ([]file, error) {
	files, err := load(dir)
	for _, f := range files {
		if !serves(f.app) {
			return nil, fmt.Errorf("--design-docs: %s is for the database %q, which no --app or --self-service names", f.path, f.app)
		}
	}
	return files, err
}

// Publish checks the files, and makes them the deployment's design documents.
func Publish(ctx context.Context, opts Options) (*Installer, error) {
	files, err := loadFor(opts.Dir, opts.Serves)
	if err != nil {
		return nil, err
	}
	in := &Installer{store: opts.Store, own: publication{Format: format, Apps: map[string]map[string]string{}}}
	for _, f := range files {
		if in.own.Apps[f.app] == nil {
			in.own.Apps[f.app] = map[string]string{}
		}
		in.own.Apps[f.app][f.id] = string(f.body)
	}
	if err := in.publish(ctx, files, opts); err != nil {
		return nil, fmt.Errorf("--design-docs: %w", err)
	}
	return in, nil
}

func (in *Installer) publish(ctx context.Context, files []file, opts Options) error {
	current, err := in.published(ctx)
	own, inForce, versions := in.own.digest(), current.digest(), current.Versions
	if err != nil || current.Rev != "" && own == inForce {
		return err
	}
	for _, digest := range []string{inForce, own} {
		if !slices.Contains(versions, digest) {
			versions = append(versions, digest)
		}
	}
	// Older files are a rollback only if the instances with the newer ones are gone.
	if slices.Index(versions, own) < slices.Index(versions, inForce) {
		switch held, err := opts.AreHeld(ctx); {
		case err != nil:
			return err
		case held:
			opts.Logger.WarnContext(ctx, "newer_design_docs_stay", "warning", "The files in --design-docs are older than those of a running instance, "+
				"so those stay in force. To go back, restart every instance with these.")
			return nil
		}
	}
	if err := in.checkWithStore(ctx, files); err != nil {
		return err
	}
	next := in.own
	next.Rev, next.Versions = current.Rev, versions[max(0, len(versions)-maxVersions):]
	status, err := in.store.Call(ctx, http.MethodPut, in.publicationPath(), next, nil, http.StatusRequestEntityTooLarge)
	if status == http.StatusRequestEntityTooLarge {
		return errors.New("the design documents together are larger than one document of the store may be; a .couchappignore can leave out _attachments")
	}
	return err
}

// OwnAreInForce reports whether the published set is that of this instance's files.
func (in *Installer) OwnAreInForce(ctx context.Context) (bool, error) {
	current, err := in.published(ctx)
	return err == nil && current.digest() == in.own.digest(), err
}

// checkWithStore has the store compile each file, so that a broken function stops the start and not every tenant's requests.
func (in *Installer) checkWithStore(ctx context.Context, files []file) error {
	return in.store.WithScratchDatabase(ctx, func(db string) error {
		for i, f := range files {
			err := in.try(ctx, f, http.MethodPut, fmt.Sprint(couch.Path(db), "/_design/", i), f.body)
			if err == nil && f.selector != nil {
				// CouchDB would not look at a stored index's selector until a query needs it.
				err = in.try(ctx, f, http.MethodPost, couch.Path(db)+"/_explain", map[string]any{"selector": f.selector})
			}
			if views := otherFunctionsAsViews(f); err == nil && len(views) > 0 {
				err = in.try(ctx, f, http.MethodPut, fmt.Sprint(couch.Path(db), "/_design/functions", i), map[string]any{"views": views})
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// otherFunctionsAsViews disguises a document's filters and validation function, because a store compiles only views when it is given them.
func otherFunctionsAsViews(f file) map[string]any {
	views := map[string]any{}
	add := func(name, source string) {
		// A view could not load what this one requires before its function begins.
		if preamble, _, _ := strings.Cut(source, "function"); source != "" && !strings.Contains(preamble, "require(") {
			views[name] = map[string]string{"map": source}
		}
	}
	add(validateField, gjson.GetBytes(f.body, validateField).Str)
	for name, source := range gjson.GetBytes(f.body, "filters").Map() {
		add("filters/"+name, source.Str)
	}
	return views
}

func (in *Installer) try(ctx context.Context, f file, method, target string, body any) error {
	var reply struct{ Reason string }
	status, err := in.store.Call(ctx, method, target, body, &reply, http.StatusBadRequest, http.StatusForbidden, http.StatusRequestEntityTooLarge)
	if err != nil {
		return fmt.Errorf("trying %s: %w", f.path, err)
	}
	if status >= http.StatusBadRequest {
		return fmt.Errorf("%s is refused by the store: %s", f.path, reply.Reason)
	}
	return nil
}

// published returns the set in force. If the store has none, that is this instance's, without a revision.
func (in *Installer) published(ctx context.Context) (publication, error) {
	var current publication
	status, err := in.store.Call(ctx, http.MethodGet, in.publicationPath(), nil, &current, http.StatusNotFound)
	switch {
	case err != nil:
		return current, err
	case status == http.StatusNotFound:
		return in.own, nil
	case current.Format > format:
		return current, fmt.Errorf("the stored design documents have format %d, and this couchgate knows only %d; upgrade it", current.Format, format)
	}
	return current, nil
}

// publicationPath is a _local document, because the last write should win and it should stay out of the change feed.
func (in *Installer) publicationPath() string {
	return couch.Path(in.store.RegistryName()) + "/_local/design-documents"
}
