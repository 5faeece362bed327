package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"strings"
	"sync"

	"couchgate/internal/ident"
	"couchgate/internal/limit"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/protocol/jsonscan"
)

const (
	// A spool moves to a temporary file when it passes maxSpoolInMemory, or when all spools pass maxSpoolsInMemory.
	maxSpoolInMemory  = 1 << 20
	maxSpoolsInMemory = 64 << 20
	largeSpool        = 64 << 10
	// usersToFillBudget is how many users it takes to use up an instance's room for spools.
	usersToFillBudget = 4
)

// spoolBudget bounds the bytes that spools hold, for each user and in all. Bytes count once they have
// arrived, so a slow sender holds little. Nobody waits for room, since all might be waiting for each other.
type spoolBudget struct {
	maxPerUser int64
	// writing lets one of a user's large spools grow at a time, so that their many large bodies take about one processor.
	writing *limit.KeyedSemaphore[ident.UserID]

	mu              sync.Mutex
	total, inMemory int64
	byUser          map[ident.UserID]int64
}

// newSpoolBudget leaves each user room for the largest body, also once its attachments are in base64.
func newSpoolBudget(maxRequestSize int64) *spoolBudget {
	return &spoolBudget{
		maxPerUser: max(2*maxRequestSize, 64<<20), byUser: map[ident.UserID]int64{},
		writing: limit.NewKeyedSemaphore[ident.UserID](1, math.MaxInt),
	}
}

// charge counts n more bytes for a spool, and reports whether they may stay in memory.
func (b *spoolBudget) charge(s *spool, n int64) (inMemory bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.byUser[s.user]+n > b.maxPerUser:
		return false, apierr.TooMany(1, "a user's requests under way may have %d bytes of bodies in all", b.maxPerUser)
	case b.total+n > usersToFillBudget*b.maxPerUser:
		return false, apierr.Unavailable("room for request bodies", errors.New("the bodies under way fill it"))
	}
	b.total, b.byUser[s.user], s.charged = b.total+n, b.byUser[s.user]+n, s.charged+n
	if inMemory = s.file == nil && s.charged <= maxSpoolInMemory && b.inMemory+n <= maxSpoolsInMemory; inMemory {
		b.inMemory, s.chargedInMemory = b.inMemory+n, s.chargedInMemory+n
	}
	return inMemory, nil
}

func (b *spoolBudget) refund(s *spool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.total, b.inMemory = b.total-s.charged, b.inMemory-s.chargedInMemory
	if b.byUser[s.user] -= s.charged; b.byUser[s.user] == 0 {
		delete(b.byUser, s.user)
	}
	s.charged, s.chargedInMemory = 0, 0
}

// spool holds a body for the length of a request: in memory if it is small, else in a temporary file.
// It is written first, and can then be read any number of times.
type spool struct {
	budget *spoolBudget
	user   ident.UserID

	data []byte
	file *os.File
	size int64
	// noFile is set when no temporary file can be made, as on a read-only file system. Memory has to do then.
	noFile                   bool
	charged, chargedInMemory int64
}

func (s *spool) Write(p []byte) (int, error) {
	inMemory, err := s.budget.charge(s, int64(len(p)))
	if err != nil {
		return 0, err
	}
	if s.charged > largeSpool {
		_, _ = s.budget.writing.Acquire(context.Background(), s.user) // With no deadline and no bound on the queue, it cannot fail.
		defer s.budget.writing.Release(s.user)
	}
	if !inMemory && s.file == nil && !s.noFile {
		err = s.moveToFile()
	}
	if s.file == nil {
		s.data = append(s.data, p...)
	} else if err == nil {
		_, err = s.file.Write(p)
	}
	if err != nil {
		return 0, apierr.Unavailable("the folder for temporary files", err)
	}
	s.size += int64(len(p))
	return len(p), nil
}

func (s *spool) moveToFile() (err error) {
	if s.file, err = os.CreateTemp("", "couchgate-body-"); err != nil {
		s.noFile = true
		return nil
	}
	// With its name gone, the file cannot outlive a crash. Windows refuses this, and Close tries again.
	_ = os.Remove(s.file.Name())
	_, err = s.file.Write(s.data)
	s.data = nil
	return err
}

// copyFrom appends all of a reader.
func (s *spool) copyFrom(r io.Reader) error {
	buf, _ := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	_, err := io.CopyBuffer(s, r, buf[:])
	return err
}

// section returns a reader of a part of the content.
func (s *spool) section(span jsonscan.Span) io.Reader {
	if s.file != nil {
		return io.NewSectionReader(s.file, span.Start, span.Len())
	}
	return bytes.NewReader(s.data[span.Start:span.End])
}

func (s *spool) reader() io.Reader { return s.section(jsonscan.Span{End: s.size}) }

// textAt reads a part of the content into memory.
func (s *spool) textAt(span jsonscan.Span) (string, error) {
	var text strings.Builder
	text.Grow(int(span.Len()))
	_, err := io.Copy(&text, s.section(span))
	return text.String(), err
}

func (s *spool) text() (string, error) { return s.textAt(jsonscan.Span{End: s.size}) }

func (s *spool) scanner() *jsonscan.Scanner {
	if s.file != nil {
		return jsonscan.New(s.reader())
	}
	return jsonscan.FromBytes(s.data)
}

// Close gives the spool's room back. A transport may still be reading it, and then gets an error at worst.
func (s *spool) Close() error {
	s.budget.refund(s)
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	return nil
}
