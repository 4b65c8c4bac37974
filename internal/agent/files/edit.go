package files

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/vendors"
)

// A Format is a kind of file.
type Format string

// The formats.
const (
	Raw         Format = "raw"
	Env         Format = "env"
	AppSettings Format = "appsettings"
	PHP         Format = "php"
)

// A slot is where a key goes: text[start:end] gives way to before, the key, and
// after. A key is letters, digits and "_", so no format needs it escaped.
type slot struct {
	start, end    int
	before, after string
}

// finders return a text's slots, in order.
var finders = map[Format]func(text string, names vendors.Env) ([]slot, error){Raw: findRaw, Env: findEnv, AppSettings: findAppSettings, PHP: findPHP}

// Edit returns a file's content with key in it.
func Edit(format Format, names vendors.Env, content []byte, key apikey.Key) ([]byte, error) {
	encoding := textfile.Encoding(content)
	decoded, _ := encoding.NewDecoder().Bytes(content)
	if again, _ := encoding.NewEncoder().Bytes(decoded); len(decoded) > 0 && !bytes.Equal(again, content) || bytes.IndexByte(decoded, 0) >= 0 {
		return nil, errors.New("it is not text, or not in the encoding that its first bytes name")
	}
	text := string(decoded)
	slots, err := finders[format](text, names)
	if err != nil {
		return nil, err
	}
	for _, s := range slices.Backward(slots) {
		text = text[:s.start] + s.before + key.Reveal() + s.after + text[s.end:]
	}
	return encoding.NewEncoder().Bytes([]byte(text))
}

// lineEnd returns the one that the text uses.
func lineEnd(text string) string {
	if strings.Contains(text, "\r\n") {
		return "\r\n"
	} else if strings.Contains(text, "\r") && !strings.Contains(text, "\n") {
		return "\r"
	}
	return "\n"
}

// appended is the slot for a new last line.
func appended(text, before, after string) []slot {
	if text != "" && !strings.ContainsAny(text[len(text)-1:], "\r\n") {
		before = lineEnd(text) + before
	}
	return []slot{{len(text), len(text), before, after + lineEnd(text)}}
}

// mistake names the line of an offset, and never quotes it.
func mistake(text string, at int, what string) error {
	return fmt.Errorf("line %d %s", 1+strings.Count(text[:at], lineEnd(text)[len(lineEnd(text))-1:]), what)
}
