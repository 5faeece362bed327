package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func read(t *testing.T, content string) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "f.txt")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	text, err := Read(path)
	return string(text), err
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	const clean = "name: Zoë\nmood: 🛋\n"
	encodings := map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	}
	for name, e := range encodings {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			saved, err := e.NewEncoder().String(strings.ReplaceAll(clean, "\n", lineEnd))
			require.NoError(t, err)
			text, err := read(t, saved)
			require.NoError(t, err)
			assert.Equal(t, clean, text, "%s with %q", name, lineEnd)
		}
	}
}

func TestDamageIsRefusedWithItsLine(t *testing.T) {
	for content, want := range map[string]string{
		"a\r\nb\r\nZo\xEB\r\n":                "line 3: the byte 0xEB is not UTF-8",
		"a\x00b\x00":                          "line 1: a NUL", // UTF-16 without a mark
		"ab\nc\x00":                           "line 2: a NUL",
		"\xFF\xFEa\x00\n\x00b":                "line 2: a character is damaged",
		"\xFF\xFEa\x00\x3D\xD8b\x00":          "line 1: a character is damaged",
		"\xFF\xFE\x00\x00a\x00\x00\x00\n\x00": "line 1: a NUL", // UTF-32
	} {
		_, err := read(t, content)
		assert.ErrorContains(t, err, "f.txt, "+want)
	}
}
