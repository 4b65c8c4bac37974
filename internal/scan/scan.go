// Package scan finds keys in files and streams of any size.
package scan

import (
	"bufio"
	"bytes"
	"errors"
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
	keyLength = len(vendors.NeuroonKeyPrefix) + vendors.NeuroonKeyDigits
	chunk     = 128 << 10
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

// Reader scans a stream.
func Reader(name string, r io.Reader, found func(Finding)) error {
	peeker := bufio.NewReaderSize(r, 16)
	if start, _ := peeker.Peek(2); string(start) == "\xff\xfe" || string(start) == "\xfe\xff" {
		r = textfile.Encoding(start).NewDecoder().Reader(peeker)
	} else {
		r = peeker
	}
	buffer := make([]byte, chunk)
	kept, line := 0, 1
	for {
		n, err := r.Read(buffer[kept:])
		text := buffer[:kept+n]
		// Without its NULs, UTF-16 that has no mark, or lies among other data, reads as ASCII.
		if bytes.IndexByte(text, 0) >= 0 {
			text = slices.DeleteFunc(text, func(b byte) bool { return b == 0 })
		}
		// A key that starts in the last bytes is left for the next round.
		upTo := len(text)
		if err == nil {
			upTo = max(0, len(text)-keyLength)
		}
		counted := 0
		for at, key := next(text, 0); at < upTo; at, key = next(text, at+1) {
			line += bytes.Count(text[counted:at], []byte{'\n'})
			counted = at
			found(Finding{name, line, key.Fingerprint()})
		}
		line += bytes.Count(text[counted:upTo], []byte{'\n'})
		kept = copy(buffer, text[upTo:])
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// next returns the first key in text[from:], or the end of the text. More hex
// digits after one make it some other vendor's.
func next(text []byte, from int) (int, apikey.Key) {
	for {
		from = redact.NextKeyPrefix(text, from)
		if from < 0 || from+keyLength > len(text) {
			return len(text), apikey.Key{}
		}
		body := text[from+len(vendors.NeuroonKeyPrefix) : min(len(text), from+keyLength+1)]
		if len(body)-len(bytes.TrimLeft(body, "0123456789abcdefABCDEF")) == vendors.NeuroonKeyDigits {
			key, _ := apikey.Exact(string(text[from : from+keyLength]))
			return from, key
		}
		from++
	}
}
