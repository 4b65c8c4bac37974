package apikey

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/keyrelay/keyrelay/internal/textfile"
	"github.com/keyrelay/keyrelay/vendors"
)

// MaxText is the most text, in bytes, that Parse searches for a key.
const MaxText = 64 << 10

const (
	prefix   = vendors.NeuroonKeyPrefix
	digits   = vendors.NeuroonKeyDigits
	oldInfix = vendors.NeuroonOldKeyInfix
)

// ErrMalformed is wrapped by every error from Parse. None quotes the text.
var ErrMalformed = errors.New("malformed key")

var (
	whole     = regexp.MustCompile(`^` + prefix + bare.String() + `$`)
	candidate = regexp.MustCompile(`(?:^|[^\pL\pN])(` + prefix + `(?:` + oldInfix + `)?[\pL\pN]*)`)
	piece     = regexp.MustCompile(`(?i)` + strings.ReplaceAll(prefix, "_", "(?:_|%5f)") + `(?:` + oldInfix + `)?[0-9a-f]{8}`)
	bare      = regexp.MustCompile(fmt.Sprintf(`[0-9a-fA-F]{%d}`, digits))
)

// Parse finds the one key in text as a person would paste or save it: among
// spaces, quotes or invisible characters, after a header or variable name, in
// UTF-8 or UTF-16.
func Parse(text []byte) (Key, error) {
	if len(text) > MaxText {
		return Key{}, fmt.Errorf("%w: the text is %w", ErrMalformed, textfile.TooLargeError{Limit: MaxText})
	}
	visible := visibleText(text)
	var found, nearMiss string
	for _, match := range candidate.FindAllStringSubmatch(visible, -1) {
		switch word := match[1]; {
		case !whole.MatchString(word):
			if len(word) > len(nearMiss) {
				nearMiss = word
			}
		case found != "" && found != word:
			return Key{}, fmt.Errorf("%w: the text holds two different keys; send only the new one", ErrMalformed)
		default:
			found = word
		}
	}
	if found == "" {
		return Key{}, fmt.Errorf("%w: %s", ErrMalformed, diagnose(visible, nearMiss))
	}
	return newKey(found), nil
}

// Exact returns the key if text is one and nothing else, give or take white
// space and quotes. Use it where the rest of the text would matter, as in a
// value that is about to be replaced.
func Exact(text string) (Key, bool) {
	word := strings.Trim(visibleText([]byte(text)), " \t\n\"'")
	if !whole.MatchString(word) {
		return Key{}, false
	}
	return newKey(word), true
}

// Within reports whether text contains a key or the start of one.
func Within(text string) bool { return piece.MatchString(text) }

// visibleText drops what a person cannot see. That includes NULs, which are
// what is left of UTF-16 after a program has taken it for UTF-8.
func visibleText(text []byte) string {
	return strings.Map(func(r rune) rune {
		if r == 0 || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, string(textfile.Decode(text)))
}

func diagnose(text, nearMiss string) string {
	body := []rune(strings.TrimPrefix(nearMiss, prefix))
	switch {
	case strings.TrimSpace(text) == "":
		return "no key found: the text is empty"
	case nearMiss == "" && bare.MatchString(text):
		return fmt.Sprintf("no key found: there are %d hex digits, but no %q before them", digits, prefix)
	case nearMiss == "":
		return fmt.Sprintf("no key found: a key is %q and %d hex digits", prefix, digits)
	case strings.HasPrefix(nearMiss, prefix+oldInfix):
		return fmt.Sprintf("the key is in the older %q form; the dashboard's keys are %q and %d hex digits", strings.TrimSuffix(oldInfix, "_"), prefix, digits)
	case len(body) != digits:
		return fmt.Sprintf("wrong length: there are %d characters after %q, not %d; copy the whole key again", len(body), prefix, digits)
	}
	return fmt.Sprintf("a character after %q is not a hex digit; copy the key again", prefix)
}
