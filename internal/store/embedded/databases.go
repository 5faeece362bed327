package embedded

import (
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strconv"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/rawjson"
	"couchgate/internal/store/embedded/storage"
)

const maxDatabaseName = 238

var (
	databaseName    = regexp.MustCompile(`^[a-z][a-z0-9_$()+/-]*$`)
	systemDatabases = []string{usersDatabase, replicatorDatabase, "_global_changes"}
)

func (c *call) createDatabase(name string) error {
	if err := c.requireServerAdmin(); err != nil {
		return err
	}
	switch {
	case !databaseName.MatchString(name) && !slices.Contains(systemDatabases, name):
		return apierr.New(http.StatusBadRequest, "illegal_database_name",
			"Name: '%s'. Only lowercase characters (a-z), digits (0-9), and any of the characters _, $, (, ), +, -, and / are allowed. Must begin with a letter.", name)
	case len(name) > maxDatabaseName:
		return apierr.New(http.StatusBadRequest, "database_name_too_long", "At least one path segment of `%s` is too long.", name)
	case c.query.isTrue("partitioned"):
		return notImplemented("The embedded store has no partitioned databases")
	}
	c.setLocation(name)
	return c.acknowledge(http.StatusCreated, c.engine.CreateDatabase(c.ctx, name, []byte(defaultSecurity)))
}

func (c *call) deleteDatabase() error {
	if _, ok := c.query.lookup("rev"); ok {
		return apierr.BadRequest("You tried to DELETE a database with a ?=rev parameter. Did you mean to DELETE a document instead?")
	}
	if err := c.requireServerAdmin(); err != nil {
		return err
	}
	return c.acknowledge(http.StatusOK, c.engine.DeleteDatabase(c.ctx, c.db.ID))
}

func (c *call) databaseInfo() error { return c.reply(http.StatusOK, databaseInfoOf(c.db)) }

func databaseInfoOf(db *storage.Database) object {
	return object{
		"db_name": db.Name, "doc_count": db.Live, "doc_del_count": db.Deleted,
		"update_seq": formatSeq(db.Seq, db.Epoch), "purge_seq": formatSeq(db.PurgeSeq, db.Epoch),
		"sizes":           object{"file": db.Bytes, "external": db.Bytes, "active": db.Bytes},
		"cluster":         object{"q": 1, "n": 1, "w": 1, "r": 1},
		"compact_running": db.Compacting, "disk_format_version": 8, "props": object{},
		"instance_start_time": strconv.FormatInt(db.Created, 10),
	}
}

func (c *call) allDatabases() error {
	return c.listDatabases(func(db *storage.Database) any { return db.Name })
}

func (c *call) allDatabasesInfo() error {
	return c.listDatabases(func(db *storage.Database) any { return object{"key": db.Name, "info": databaseInfoOf(db)} })
}

func (c *call) listDatabases(render func(*storage.Database) any) error {
	q, err := parseListQuery(c.query)
	if err != nil {
		return err
	}
	rows := []any{}
	err = c.inSnapshot(func(s storage.Snapshot) error {
		return s.Databases(q.within(allDocs.ids), func(db *storage.Database) bool {
			if q.skip > 0 {
				q.skip--
			} else if len(rows) < q.limit {
				rows = append(rows, render(db))
			}
			return len(rows) < q.limit
		})
	})
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, rows)
}

func (c *call) someDatabasesInfo(body rawjson.Value) error {
	names, ok := body.Get("keys").Texts()
	switch {
	case body.Get("keys") == nil:
		return apierr.BadRequest("`keys` member must exist.")
	case !ok:
		return apierr.BadRequest("`keys` member must be an array.")
	case len(names) > 100:
		return apierr.BadRequest("too_many_keys")
	}
	rows := make([]object, len(names))
	err := c.inSnapshot(func(s storage.Snapshot) error {
		for i, name := range names {
			switch db, err := s.DatabaseNamed(name); {
			case errors.Is(err, storage.ErrNoDatabase):
				rows[i] = object{"key": name, "error": "not_found"}
			case err != nil:
				return err
			default:
				rows[i] = object{"key": name, "info": databaseInfoOf(db)}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, rows)
}

// ensureFullCommit has nothing to do: every write was on disk before it was acknowledged.
func (c *call) ensureFullCommit() error {
	if err := c.requireJSON(); err != nil {
		return err
	}
	return c.reply(http.StatusCreated, object{"ok": true, "instance_start_time": strconv.FormatInt(c.db.Created, 10)})
}

func (c *call) getRevsLimit() error { return c.reply(http.StatusOK, c.db.RevsLimit) }

func (c *call) putRevsLimit() error {
	body, err := c.readJSON()
	if err != nil {
		return err
	}
	limit, ok := body.Int()
	if body.Kind() != rawjson.Number || !ok || limit < 1 {
		return apierr.BadRequest("`revs_limit` must be a positive integer")
	}
	return c.acknowledge(http.StatusOK, c.engine.SetRevsLimit(c.ctx, c.db.ID, limit))
}
