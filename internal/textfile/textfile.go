// Package textfile reads text as editors and shells really save it: with a
// byte-order mark, in UTF-16, or with Windows line ends.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// Encoding returns the encoding that data is in. Its decoder drops a
// byte-order mark and its encoder puts the same one back. Anything that is
// not recognisably Unicode passes through both unchanged.
func Encoding(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte("\xef\xbb\xbf")):
		return unicode.UTF8BOM
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	// Without a mark, UTF-16 shows in the zero half of its first character.
	case len(data) >= 2 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case len(data) >= 2 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// Decode returns data as UTF-8, with no byte-order mark and "\n" line ends.
func Decode(data []byte) []byte {
	// These decoders replace what they cannot read; they do not fail.
	text, _ := Encoding(data).NewDecoder().Bytes(data)
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
}

// TooLargeError is returned for input past its limit.
type TooLargeError struct{ Limit int }

func (e TooLargeError) Error() string {
	return fmt.Sprintf("larger than the limit of %d KiB", e.Limit>>10)
}

// ReadAll reads r to its end, and gives up as soon as it passes limit bytes.
func ReadAll(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		return nil, TooLargeError{limit}
	}
	return data, nil
}

// ReadFile is ReadAll on the named file.
func ReadFile(name string, limit int) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAll(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return data, nil
}

// ReadSecret returns the one-line credential in the named file.
func ReadSecret(name string) (string, error) {
	data, err := ReadFile(name, 64<<10)
	if err != nil {
		return "", err
	}
	secret := string(bytes.TrimSpace(Decode(data)))
	if secret == "" {
		return "", fmt.Errorf("%s is empty", name)
	}
	return secret, nil
}
