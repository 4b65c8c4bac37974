package vendors

import (
	"encoding/hex"
	"iter"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// Proxy says which requests may be given the key.
type Proxy struct {
	// Paths are prefixes, of whole segments. One with "*" for a segment is a whole path.
	Paths []string `json:"paths"`
	// Except are prefixes that are never forwarded. In them, "*" stands for any text.
	Except []string `json:"except,omitempty"`
	// KeyCalls are the whole paths of the calls that list, make and revoke keys. [Profile.Complete] fills them in.
	KeyCalls []string `json:"key_calls,omitempty" yaml:"-"`
	// Aliases are other host names under which the vendor's SDK calls the same API. They may have "{account}" in them.
	// Calls to them are intercepted too, and go to the environment's URL.
	Aliases []string `json:"aliases,omitempty"`
	// Any401 has every 401 taken for a dead key, and not only those that the probe's entries describe.
	Any401 bool `json:"any_401,omitempty"`
	// WidgetTokens says that the proxy signs tokens for Neuroon's search widget.
	WidgetTokens bool `json:"widget_tokens,omitempty"`
}

// Covers reports whether a request's path is one of Paths.
func (p Proxy) Covers(requested string) bool {
	return slices.ContainsFunc(p.Paths, func(allowed string) bool {
		if strings.Contains(allowed, "*") {
			matches, _ := path.Match(allowed, requested)
			return matches
		}
		rest, under := strings.CutPrefix(requested, allowed)
		return under && (rest == "" || rest[0] == '/' || strings.HasSuffix(allowed, "/"))
	})
}

// Confines reports whether a path, still escaped, is one of Paths and stays so: it has no segment that a server
// might take for "..", even after decoding it more than once.
func (p Proxy) Confines(escaped string) bool {
	decoded := decodeAll(escaped)
	for segment := range segmentsOf(decoded) {
		if segment == ".." {
			return false
		}
	}
	return decodeOnce(decoded) == decoded && p.Covers(escaped)
}

// Withholds reports whether a path, still escaped, could reach one of Except or KeyCalls. It holds for every
// method, since many servers let a header or a parameter override that.
func (p Proxy) Withholds(escaped string) bool {
	if len(p.Except)+len(p.KeyCalls) == 0 {
		return false
	}
	readings, complete := readingsOf(escaped)
	reached := func(pattern string, orBelow bool) bool {
		return slices.ContainsFunc(readings, pathExpression(pattern, orBelow).MatchString)
	}
	return !complete || slices.ContainsFunc(p.Except, func(prefix string) bool { return reached(prefix, true) }) ||
		slices.ContainsFunc(p.KeyCalls, func(whole string) bool { return reached(whole, false) })
}

var pathExpressions sync.Map

// pathExpression matches the plainest spelling of the paths that a pattern stands for.
func pathExpression(pattern string, orBelow bool) *regexp.Regexp {
	key := struct {
		pattern string
		orBelow bool
	}{pattern, orBelow}
	if known, ok := pathExpressions.Load(key); ok {
		return known.(*regexp.Regexp)
	}
	// Many servers take a suffix such as ".json" as a format, and answer with or without it.
	pattern = compiled(`\.(json|xml|ya?ml|html?|php|aspx?)$`).ReplaceAllString(plainestSpelling(pattern), "")
	expression := "(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".+") + `(?:\.[^/]*)?`
	if orBelow {
		expression += "(?:/.*)?"
	}
	made := compiled(expression + "$")
	pathExpressions.Store(key, made)
	return made
}

// maxDecodings is how often a path may have been escaped. Each time takes a pass over all of it.
const maxDecodings = 5

// readingsOf returns what servers may take a path for. They differ in how often they decode it before they drop
// its parameters, and in whether a "?", "#" or NUL that appears by decoding ends it.
func readingsOf(escaped string) (readings []string, complete bool) {
	for range maxDecodings + 1 {
		stripped := compiled(`;[^/]*`).ReplaceAllString(escaped, "")
		readings = append(readings, plainestSpelling(stripped))
		if end := strings.IndexAny(stripped, "?#\x00"); end >= 0 {
			readings = append(readings, plainestSpelling(stripped[:end]))
		}
		decoded := decodeOnce(escaped)
		if decoded == escaped {
			return readings, true
		}
		escaped = decoded
	}
	return nil, false
}

func decodeOnce(escaped string) string {
	if !strings.Contains(escaped, "%") {
		return escaped
	}
	return compiled(`%(?:[uU]00)?[0-9a-fA-F]{2}`).ReplaceAllStringFunc(escaped, func(escape string) string {
		decoded, _ := hex.DecodeString(escape[len(escape)-2:])
		return string(decoded)
	})
}

func decodeAll(escaped string) string {
	for range maxDecodings {
		escaped = decodeOnce(escaped)
	}
	return escaped
}

// segmentsOf yields the segments of a path, without their parameters and the spaces around them.
func segmentsOf(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
			if name, _, _ := strings.Cut(segment, ";"); !yield(strings.TrimSpace(name)) {
				return
			}
		}
	}
}

// plainestSpelling undoes whatever some server or other takes for the same path: escapes, capitals,
// backslashes, parameters, doubled slashes, dots and spaces.
func plainestSpelling(escaped string) string {
	plain := []string{""}
	// Some letters beyond ASCII have an ASCII capital, and others an ASCII small letter.
	for name := range segmentsOf(strings.ToLower(strings.ToUpper(decodeAll(escaped)))) {
		if name == ".." {
			plain = plain[:max(1, len(plain)-1)]
		} else if name = strings.TrimRight(name, ". "); name != "" {
			plain = append(plain, name)
		}
	}
	return strings.Join(plain, "/")
}

// keyCalls returns the paths of a profile's calls that manage keys, with "*" for each placeholder.
func (p *Profile) keyCalls() (paths []string) {
	add := func(template string) {
		template, _, _ = strings.Cut(template, "?")
		if template = compiled(`\{[\w.-]+\}`).ReplaceAllString(template, "*"); !slices.Contains(paths, template) {
			paths = append(paths, template)
		}
	}
	if p.List != nil {
		add(p.List.Path) // some vendors list whole keys
	}
	if p.Create != nil {
		add(p.Create.Path)
	}
	if p.CanRevoke() {
		add(p.Revoke.Path)
	}
	return paths
}
