package javascript

import (
	"cmp"
	_ "embed"
	"encoding/gob"
	"encoding/json"
	"errors"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"modernc.org/quickjs"
)

const (
	// workerName is the argv[0] that makes this program a worker.
	workerName = "couchgate-javascript"

	// memoryLimit is for one function while it runs, with its input and output.
	memoryLimit = 128 << 20
	// stackLimit is about how many calls may be nested.
	stackLimit = 5000
	// A worker keeps maxCompiled functions for the next request, if they hold less than maxIdleMemory each.
	maxCompiled, maxIdleMemory = 32, 4 << 20
	// maxOutputSize is for the JSON that a function gives for one input.
	maxOutputSize = 32 << 20
	// A reply is sent once it has taken replyTime or holds replySize, with the outputs so far.
	replyTime, replySize = 50 * time.Millisecond, 4 << 20
)

//go:embed runtime.js
var runtimeSource string

// init turns the process into a worker, if it was started as one. Doing that here and
// not in main lets every program that contains the store, tests included, run functions.
func init() {
	if len(os.Args) != 1 || os.Args[0] != workerName {
		return
	}
	// A terminal or a service manager signals the whole group, and the server still needs its workers while it drains.
	signal.Ignore(os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	requests := make(chan request)
	go serve(requests)
	// Reading goes on while a function runs, so that even one that never returns ends when the server does.
	for decoder := newDecoder(os.Stdin); ; {
		var r request
		if decoder.Decode(&r) != nil {
			os.Exit(0)
		}
		requests <- r
	}
}

func serve(requests <-chan request) {
	var w worker
	replies := gob.NewEncoder(os.Stdout)
	for r := range requests {
		if replies.Encode(w.answer(r)) != nil {
			os.Exit(0)
		}
	}
}

type worker struct {
	// runtime is runtime.js, compiled.
	runtime []byte
	// compiled has the most recently used last.
	compiled []*sandbox
}

func (w *worker) answer(r request) (reply response) {
	s, err := w.take(r.Function)
	if err == nil {
		reply.Outputs, err = s.run(r.Shared, r.Inputs)
	}
	if err == nil {
		reply.Logs = s.takeLogs()
	} else if !errors.As(err, &reply.Err) {
		// runtime.js catches everything, unless there is no memory left to do so.
		reply.Err = &Error{"InternalError", "out of memory"}
	}
	if err == nil && s.isSmall() {
		w.compiled = append(w.compiled, s)
	} else if s != nil {
		s.close()
	}
	return reply
}

// take returns a function's sandbox, which may need closing even after an error.
func (w *worker) take(f Function) (s *sandbox, err error) {
	if i := slices.IndexFunc(w.compiled, func(s *sandbox) bool { return s.function == f }); i >= 0 {
		s = w.compiled[i]
		w.compiled = slices.Delete(w.compiled, i, i+1)
		return s, nil
	}
	if len(w.compiled) == maxCompiled {
		w.compiled[0].close()
		w.compiled = slices.Delete(w.compiled, 0, 1)
	}
	vm, err := quickjs.NewVM()
	if err != nil {
		return nil, err
	}
	s = &sandbox{function: f, vm: vm, entry: quickjs.UndefinedValue}
	vm.SetMemoryLimit(memoryLimit)
	vm.SetMaxStackSize(stackLimit)
	if w.runtime == nil {
		if w.runtime, err = vm.Compile(runtimeSource, quickjs.EvalGlobal); err != nil {
			return s, err
		}
	}
	entry, err := vm.EvalBytecodeValue(w.runtime)
	if err != nil {
		return s, err
	}
	s.entry = entry
	_, err = s.call(loadCommand, string(f.Kind), f.Source, cmp.Or(f.Design, "null"))
	return s, err
}

// sandbox is one function in a QuickJS runtime of its own, which has the language's built-in objects and no I/O.
type sandbox struct {
	function Function
	vm       *quickjs.VM
	// entry is the function that runtime.js evaluates to.
	entry quickjs.Value
}

// The commands of runtime.js, by their position there.
const (
	loadCommand = iota
	shareCommand
	runCommand
	logsCommand
	allocateCommand
)

// call gives runtime.js a command. Its answer is text, and that of a failure is "!" and then [name, reason].
func (s *sandbox) call(args ...any) (string, error) {
	result, err := s.entry.Call(quickjs.UndefinedValue, args...)
	text, _ := result.(string)
	if len(text) > maxOutputSize {
		return "", &Error{"too_large", "The function's result for one document is over 32 MiB"}
	}
	if failure, failed := strings.CutPrefix(text, "!"); failed {
		var parts [2]string
		_ = json.Unmarshal([]byte(failure), &parts) // A function that has replaced JSON.stringify gets a blank error.
		return "", &Error{cmp.Or(parts[0], "unnamed_error"), parts[1]}
	}
	return text, err
}

func (s *sandbox) run(shared []byte, inputs [][]byte) (outputs [][]byte, err error) {
	if shared != nil {
		if _, err := s.call(shareCommand, string(shared)); err != nil {
			return nil, err
		}
	}
	began, size := time.Now(), 0
	for _, input := range inputs {
		output, err := s.call(runCommand, string(input))
		if err != nil {
			return nil, err
		}
		outputs = append(outputs, []byte(output))
		if size += len(output); size > replySize || time.Since(began) > replyTime {
			break
		}
	}
	return outputs, nil
}

func (s *sandbox) takeLogs() (logs []string) {
	if text, _ := s.call(logsCommand); text != "" && len(text) < 64<<10 {
		_ = json.Unmarshal([]byte(text), &logs) // They are only logs.
	}
	return logs
}

// isSmall reports whether the function holds less than maxIdleMemory. The
// library has no way to ask, so it tries whether that limit leaves room to allocate.
func (s *sandbox) isSmall() bool {
	s.vm.SetMemoryLimit(maxIdleMemory)
	defer s.vm.SetMemoryLimit(memoryLimit)
	_, err := s.call(allocateCommand)
	return err == nil
}

func (s *sandbox) close() {
	s.entry.Free()
	_ = s.vm.Close() // It has nothing to report.
}
