package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"couchgate/internal/deployment/archive"
)

// writeArchive has write fill a new file, or standard output for "-", and then says what the archive holds.
func writeArchive(path string, out terminal, advice string, write func(io.Writer) (archive.Summary, error)) error {
	var summary archive.Summary
	fill := func(to io.Writer) (err error) {
		buffered := bufio.NewWriterSize(to, 256<<10)
		if summary, err = write(buffered); err != nil {
			return err
		}
		return buffered.Flush()
	}
	var err error
	result := out.stdout
	if path == "-" {
		path, result, err = "standard output", out.stderr, fill(out.stdout)
	} else {
		err = createWhole(path, fill)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(result, "%s\nWritten to %s. %s\n", summary, path, advice)
	return err
}

// createWhole makes a private file that gets its name only once it is filled and on disk.
func createWhole(path string, fill func(io.Writer) error) error {
	requireFree := func() error {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s already exists, and an archive never overwrites: name a new file, such as monday.tar.gz", path)
		}
		return nil
	}
	if err := requireFree(); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-*")
	if err != nil {
		return fmt.Errorf("cannot create %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(file.Name()) // After the rename there is nothing to remove.
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close(), requireFree()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
