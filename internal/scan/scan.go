// Package scan finds keys in files and streams of any size.
package scan

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Finding is a key in a file. It does not hold the key.
type Finding struct {
	File        string             `json:"file"`
	Line        int                `json:"line"`
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
}

const (
	chunk = 128 << 10
	// overlap is read again with the next chunk, for a prefix that the end of this one has split.
	overlap = 160
)

// Path scans a file, or every regular file under a folder except Git's own. It
// goes on past what it cannot read, and returns those errors together.
func Path(root string, found func(Finding)) (failures error) {
	if info, err := os.Stat(root); err != nil || !info.IsDir() {
		return file(root, found)
	}
	// The separator makes the walk enter a root that is a link.
	err := filepath.WalkDir(root+string(filepath.Separator), func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			failures = errors.Join(failures, err)
		case entry.IsDir() && entry.Name() == ".git":
			return fs.SkipDir
		case entry.Type().IsRegular():
			failures = errors.Join(failures, file(name, found))
		}
		return nil
	})
	return errors.Join(failures, err)
}

func file(name string, found func(Finding)) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	return Reader(name, f, found)
}

// Reader scans a stream, which may be compressed with gzip.
func Reader(name string, r io.Reader, found func(Finding)) error {
	r, err := decoded(r)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	buffer := make([]byte, chunk)
	kept, lines := 0, lineCounter{line: 1}
	for {
		n, err := r.Read(buffer[kept:])
		text := buffer[:kept+n]
		// Without their NULs, the line ends of UTF-16 that has no mark can be counted.
		if bytes.IndexByte(text, 0) >= 0 {
			text = slices.DeleteFunc(text, func(b byte) bool { return b == 0 })
		}
		// A key that starts in the last bytes, or has not ended, is left for the next round.
		upTo, counted := len(text), 0
		if err == nil {
			upTo = max(0, len(text)-overlap)
		}
		for finder := redact.NewFinder(text); ; {
			m, ok := finder.Next()
			if !ok || m.Prefix >= upTo {
				break
			}
			if m.Unfinished && err == nil {
				upTo = m.Prefix
			} else if m.Exact() {
				lines.count(text[counted:m.Prefix])
				counted = m.Prefix
				key, _ := apikey.Exact(vendors.NeuroonKeyPrefix + string(m.Digits()))
				found(Finding{name, lines.line, key.Fingerprint()})
			}
		}
		lines.count(text[counted:upTo])
		kept = copy(buffer, text[upTo:])
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
}

// decoded undoes gzip, and then UTF-16 that has a byte-order mark.
func decoded(r io.Reader) (io.Reader, error) {
	peeker := bufio.NewReaderSize(r, 16)
	if start, _ := peeker.Peek(3); string(start) == "\x1f\x8b\x08" {
		unpacked, err := gzip.NewReader(bufio.NewReader(peeker))
		if err != nil {
			return nil, err
		}
		peeker = bufio.NewReaderSize(unpacked, 16)
	}
	if start, _ := peeker.Peek(2); string(start) == "\xff\xfe" || string(start) == "\xfe\xff" {
		return textfile.Encoding(start).NewDecoder().Reader(peeker), nil
	}
	return peeker, nil
}

// A lineCounter counts LF, CR LF and a lone CR as one line end each, across the parts of a text.
type lineCounter struct {
	line    int
	afterCR bool
}

func (c *lineCounter) count(text []byte) {
	if len(text) == 0 {
		return
	}
	c.line += bytes.Count(text, []byte{'\n'})
	if returns := bytes.Count(text, []byte{'\r'}); returns > 0 {
		c.line += returns - bytes.Count(text, []byte("\r\n"))
	}
	if c.afterCR && text[0] == '\n' {
		c.line--
	}
	c.afterCR = text[len(text)-1] == '\r'
}
