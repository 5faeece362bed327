package designdocs

import (
	"encoding/binary"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const viewFile = `{
  "views": {"by_café": {"map": "function (doc) { emit(doc.café); }", "reduce": "_count"}}
}
`

func loadFiles(t *testing.T, files map[string]string) ([]file, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o750))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return load(dir)
}

func TestFilesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	windows := "\uFEFF" + strings.ReplaceAll(viewFile, "\n", "\r\n")
	little, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	require.NoError(t, err)
	big, err := binary.Append(nil, binary.BigEndian, utf16.Encode([]rune(windows)))
	require.NoError(t, err)
	saved := strings.Replace(viewFile, "{", `{"_id": "_design/v", "_rev": "3-a", "couchgate": {"format": 1},`, 1)

	files, err := loadFiles(t, map[string]string{
		"a/v.json": viewFile, "b/v.JSON": windows, "c/v.json": string(little), "d/v.json": string(big), "e/f/v.json": saved,
		"a/README.md": "not one", "a/.v.json": "an editor's copy", "..data/a/v.json": "a volume's insides",
	})
	require.NoError(t, err)
	require.Len(t, files, 5)
	assert.Contains(t, string(files[0].body), "emit(doc.café)")
	assert.Equal(t, "e/f", files[4].app)
	for _, f := range files {
		assert.Equal(t, "_design/v", f.id)
		assert.Equal(t, string(files[0].body), string(f.body), f.path)
	}
}

func TestAnInvalidFileIsNamedWithItsPosition(t *testing.T) {
	for text, want := range map[string]string{
		"":                       "line 1, column 1: not valid JSON",
		"{\n  \"views\": {},\n}": "line 3, column 1: not valid JSON",
		"{}\n{}":                 "line 2, column 1: not valid JSON",
		"[]":                     "line 1, column 1: a design document must be a JSON object",
		"{\n \"name\": \"f\"}":   `line 2, column 2: unknown field "name"`,
		`{"views": {}, "validate_doc_updat": "function () {}"}`:   `line 1, column 15: "validate_doc_updat" would never run; did you mean "validate_doc_update"?`,
		`{"_id": "_design/v", "veiws": {"a": {"map": "d => 1"}}}`: `line 1, column 22: "veiws" would never run; did you mean "views"?`,
		`{"_attachments": {"a": {"stub": true}}}`:                 `line 1, column 19: the attachment "a" has no data`,
		`{"_deleted": true}`:                               `line 1, column 2: "_deleted" cannot be installed`,
		`{"views": {}, "views": 1}`:                        `line 1, column 15: "views" is given twice`,
		`{"views": []}`:                                    `line 1, column 2: "views" must be an object`,
		`{"views": {"é": {"map": "f"}, "b": {}}}`:          `line 1, column 31: the view "b" must be an object with a map`,
		`{"views": {"a": {"map": "f", "redcue": "_sum"}}}`: `line 1, column 30: "redcue" of the view "a" would never run`,
		`{"filters": {"a": 1}}`:                            `line 1, column 14: "a" must be a string that holds a function`,
		`{"validate_doc_update": null}`:                    `line 1, column 2: "validate_doc_update" must be a string`,
		`{"_id": "other"}`:                                 `line 1, column 2: _id must be "_design/" and a name`,
		`{"language": "erlang"}`:                           "line 1, column 2: language must be",
		`{"index": {}}`:                                    "line 1, column 2: an index needs fields",
		`{"index": {"fields": ["a", {"b": "up"}]}}`:        "line 1, column 28: a field of an index is",
		`{"index": {"fields": ["a"]}, "type": "text"}`:     `line 1, column 30: type must be "json"`,
		"{\n\"description\": \"caf\xe9\"}":                 "line 2: the byte 0xE9 is not UTF-8",
	} {
		_, err := loadFiles(t, map[string]string{"app/v.json": text})
		assert.ErrorContains(t, err, filepath.Join("app", "v.json")+", "+want, text)
	}
	_, err := loadFiles(t, map[string]string{"v.json": viewFile})
	require.ErrorContains(t, err, "v.json is not in an app's folder")
}

type tree = map[string]string

func TestEachLayoutGivesTheSameDocument(t *testing.T) {
	const (
		mapSource = "function (doc) { emit(doc.n); }"
		validate  = "function (doc) { if (!doc.n) throw({forbidden: 'no n'}); }"
		views     = `{v: {map: ` + mapSource + `, reduce: '_count'}}`
		fields    = `"views": {"v": {"map": "` + mapSource + `", "reduce": "_count"}}, "validate_doc_update": "` + validate + `"`
		saved     = `{"_id": "_design/main", "_rev": "2-a", "_revisions": {}, ` + fields + `}`
	)
	couchapp := func(dir string, more tree) tree {
		files := tree{dir + "/views/v/map.js": mapSource + "\r\n", dir + "/views/v/reduce": "_count\n", dir + "/validate_doc_update.js": "\uFEFF" + validate}
		maps.Copy(files, more)
		return files
	}
	for name, files := range map[string]tree{
		"a couchapp":                     couchapp("app/main", tree{"app/main/README.md": "x", "app/main/LICENSE": "x", "app/main/views/v/map.js~": "x", "app/main/views/.DS_Store": "\x00"}),
		"a couchapp below _design":       couchapp("app/_design/main", nil),
		"a couchapp as the app's folder": couchapp("app", tree{"app/_id": "_design/main\n"}),
		"a couchapp that ignores files":  couchapp("app/main", tree{"app/main/.couchappignore": "[\n// why\n\"tests\", \".*\\\\.bak\"]", "app/main/tests/a.js": "x", "app/main/views/v/map.bak": "x"}),
		"a couchapp of modules":          {"app/main/views/v.js": "exports.map = " + mapSource + "\nexports.reduce = '_count'", "app/main/validate_doc_update.js": "export default " + validate},
		"CommonJS":                       {"app/main.js": "module.exports = {views: " + views + ", validate_doc_update: " + validate + "}", "package.json": "{}"},
		"methods":                        {"app/main.cjs": "module.exports = {views: " + views + ", validate_doc_update" + strings.TrimPrefix(validate, "function ") + "}"},
		"named exports":                  {"app/main.mjs": "export const views = " + views + "\nexport const validate_doc_update = " + validate},
		"a list of documents":            {"app/all.js": "export const all = [" + saved + "]"},
		"imports": {
			"app/main/index.js":     "import views from './views/all.js'\nimport {check} from '../../common/check.js'\nexport default {views, validate_doc_update: check}",
			"app/main/views/all.js": "module.exports = {v: {map: " + mapSource + ", reduce: require('./count')}}", "app/main/views/count.json": `"_count"`,
			"common/check.js": "export const check = " + validate,
		},
		"saved under another name": {"app/backup.json": saved},
		"a saved listing":          {"app/all.json": `{"total_rows": 1, "rows": [{"id": "_design/main", "doc": ` + saved + `}]}`},
	} {
		loaded, err := loadFiles(t, files)
		require.NoError(t, err, name)
		require.Len(t, loaded, 1, name)
		assert.Equal(t, "app _design/main", loaded[0].app+" "+loaded[0].id, name)
		assert.JSONEq(t, "{"+fields+"}", regexp.MustCompile(`"couchgate":{.*?},`).ReplaceAllString(string(loaded[0].body), ""), name)
	}
}

func TestAnImportedDocumentIsInstalledOnce(t *testing.T) {
	files, err := loadFiles(t, tree{
		"app/a.json": `{"_id": "_design/a", "filters": {}}`, "app/parts/b.json": `{"_id": "_design/b"}`,
		"app/main.js": "module.exports = [{_id: '_design/c', filters: require('./a').filters}, require('./parts/b')]",
	})
	require.NoError(t, err)
	var names []string
	for _, f := range files {
		names = append(names, f.app+"/"+f.id)
	}
	assert.ElementsMatch(t, []string{"app/_design/a", "app/_design/b", "app/_design/c"}, names)
}

func TestWhatWouldNotBeInstalledIsNamed(t *testing.T) {
	const mapFile, mapSource = "app/main/views/v/map.js", "function (doc) { emit(1); }"
	for want, files := range map[string]tree{
		"main.ts is no design document":                     {"app/main.ts": "export default {}"},
		"rules.json.txt is no design document":              {"app/rules.json.txt": "{}"},
		"is not in an app's folder":                         {"views/v/map.js": mapSource},
		"main.js: it exports nothing":                       {"app/main.js": "var design = {views: {}}"},
		"main.js: SyntaxError":                              {"app/main.js": "module.exports = {"},
		`it imports "couchapp", and can import only files`:  {"app/main.js": "require('couchapp')"},
		`it imports "./gone.js", which is not there`:        {"app/main.js": "import x from './gone.js'"},
		"validate_doc_update is undefined":                  {"app/main.js": "module.exports = {views: {}, validate_doc_update: {}.check}"},
		"views/v/map uses limit, which is declared outside": {"app/main.js": "const limit = 1; exports.views = {v: {map(doc) { if (doc.n > limit) emit(1); }}}"},
		"rules.json is a design document inside another":    {"app/views/v/map.js": mapSource, "app/rules.json": `{"validate_doc_update": "function () {}"}`},
		"other is a design document inside another":         {"app/views/v/map.js": mapSource, "app/other/validate_doc_update.js": "function () {}"},
		`did you mean "validate_doc_update"?`:               {mapFile: mapSource, "app/main/validate.js": "function (doc) {}"},
		`the view "w" must be an object with a map`:         {mapFile: mapSource, "app/main/views/w/mpa.js": mapSource},
		`"_docs" cannot be installed`:                       {mapFile: mapSource, "app/main/_docs/a.json": "{}"},
		"are both views/v/map":                              {mapFile: mapSource, "app/main/views/v/map.orig": mapSource},
		"options.json, line 1, column 2: not valid JSON":    {mapFile: mapSource, "app/main/options.json": "{a}"},
		"!code lib/gone.js finds no file":                   {mapFile: "function (doc) {\n// !code lib/gone.js\n}"},
		"a.js in itself":                                    {mapFile: "function (doc) {\n// !code lib/a.js\n}", "app/main/lib/a.js": "// !code lib/a.js"},
	} {
		_, err := loadFiles(t, files)
		assert.ErrorContains(t, err, want)
	}
}

func TestAFunctionsOwnNamesAreNotTakenForOuterOnes(t *testing.T) {
	_, err := loadFiles(t, tree{"app/main.js": `const limit = 1, tags = 2;
		exports.views = {v: {map: function byTag(doc) {
			const {tags = []} = doc, text = 'limit' + doc.limit; // limit
			outer: for (const tag of tags) { if (/limit/gi.test(tag)) continue outer; emit({limit: tag}, Math.max(1e3, NaN)); }
			try { return (typeof window === 'undefined' ? null : window); } catch (error) { log(error, this, arguments, byTag, text); }
		}}}`})
	require.NoError(t, err)
}

func TestTwoFilesCannotBeOneDocument(t *testing.T) {
	files, err := loadFiles(t, map[string]string{"app/v.json": viewFile, "app/v.JSON": "{}"})
	if len(files) == 1 {
		t.Skip("this file system ignores case")
	}
	require.ErrorContains(t, err, "are both _design/v")
}

func TestAnIndexKeepsTheOrderOfItsFields(t *testing.T) {
	files, err := parse("i", []byte(`{"index": {"fields": ["z", {"a": "asc"}], "partial_filter_selector": {"n": 1e400}}, "name": "by-z"}`))
	require.NoError(t, err)
	assert.Contains(t, string(files[0].body), `"views":{"by-z":{"map":{"fields":{"z":"asc","a":"asc"},"partial_filter_selector":{"n":1e400}}`)
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{viewFile, `{"index":{"fields":["a",{"b":"desc"}]}}`, `{"language":"query","views":{"a":{"map":{"fields":{}}}}}`, `{"a":1,"a":[2]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		parsed, err := parse("v", text)
		if err != nil {
			require.Regexp(t, `^line \d+, column \d+: `, locate(text, err).Error())
			return
		}
		require.NotEmpty(t, parsed)
		for _, one := range parsed {
			require.True(t, json.Valid(one.body))
			_, err = parse("v", append([]byte(`{"_id":"_design/v",`), one.body[1:]...))
			require.NoError(t, err, "a stored document can be saved as a file")
		}
	})
}
