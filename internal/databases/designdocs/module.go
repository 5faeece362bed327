package designdocs

import (
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"modernc.org/quickjs"

	"couchgate/internal/config/textfile"
)

// These stop a module that never ends. It is the operator's own code, so it runs in this process.
const (
	moduleTime   = 10 * time.Second
	moduleMemory = 128 << 20
	moduleCalls  = 1000
)

//go:embed module.js
var moduleRuntime string

var esSyntax = regexp.MustCompile(`(?m)^\s*(export\s|import[\s{*"'])`)

// evaluate runs a CommonJS or ES module. It returns what that exports as JSON, with functions as their source,
// and the other files that it read. field is the value's place in a design document, or "" for a whole one.
func evaluate(path, field string) (exported []byte, imports []string, err error) {
	vm, err := quickjs.NewVM()
	if err != nil {
		return nil, nil, err
	}
	defer vm.Close()
	vm.SetMemoryLimit(moduleMemory)
	vm.SetMaxStackSize(moduleCalls)
	read := func(name string) (string, error) {
		imports = append(imports, name)
		text, err := textfile.Read(name)
		return string(text), err
	}
	vm.SetModuleLoader(func(_ *quickjs.VM, name string) (string, error) {
		text, err := read(name)
		if err != nil || esSyntax.MatchString(text) {
			return text, err
		}
		return fmt.Sprintf("export default couchgate.require(%q);", name), nil
	}, func(_ *quickjs.VM, from, name string) (string, error) {
		if name == path {
			return path, nil
		}
		return resolve(from, name)
	})
	err = errors.Join(
		vm.SetEvalTimeout(moduleTime),
		vm.RegisterHostFunc("readFile", func(args []any) (any, error) { return read(fmt.Sprint(args...)) }),
		vm.RegisterHostFunc("resolveFile", func(args []any) (any, error) { return resolve(fmt.Sprint(args[0]), fmt.Sprint(args[1])) }),
	)
	if err == nil {
		_, err = vm.Eval(fmt.Sprintf("%s\ncouchgate.start(%q, %q);", moduleRuntime, path, field), quickjs.EvalGlobal)
	}
	if err == nil {
		_, err = vm.ExecutePendingJobs()
	}
	if err != nil {
		return nil, nil, err
	}
	failure, err := vm.Eval("couchgate.failure", quickjs.EvalGlobal)
	if text, _ := failure.(string); err != nil || text != "" {
		return nil, nil, cmp.Or(err, errors.New(text))
	}
	result, err := vm.Eval("couchgate.result", quickjs.EvalGlobal)
	text, _ := result.(string)
	return []byte(text), slices.DeleteFunc(imports, func(name string) bool { return name == path }), err
}

// resolve finds the file that a module imports, as Node.js would.
func resolve(from, name string) (string, error) {
	if !strings.HasPrefix(name, ".") {
		return "", fmt.Errorf("it imports %q, and can import only files, by a path that begins with ./ or ../", name)
	}
	for _, ending := range []string{"", ".js", ".json", "/index.js"} {
		path := filepath.Join(filepath.Dir(from), name+ending)
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			return path, nil
		}
	}
	return "", fmt.Errorf("it imports %q, which is not there", name)
}
