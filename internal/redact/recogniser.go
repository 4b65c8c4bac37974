package redact

import (
	"hash/maphash"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/keyrelay/keyrelay/vendors"
)

// A Recogniser knows keys by their vendors' formats, and secrets by their values. Logs, validation,
// and the commands that mask and scan all find them with one. It is not safe for concurrent change.
type Recogniser struct {
	isLive         func(key []byte) bool
	prefixed, bare []format
	// values has hashes of the ends of secrets. It keeps no secret alive, and a search of it costs the
	// same for one as for thousands.
	values map[uint64]valueEnd
	sieve  sieve
}

// A format is a vendor's, with one of its prefixes or none.
type format struct {
	prefix, pattern string
	choices         []string // for each character of the shortest key, after the prefix
	members         *class   // all of those
	hex, pair       bool
	varies          bool // a longer key may differ from the shortest before that ends
	body            func() *regexp.Regexp
}

// A valueEnd is the start or the end of a secret.
type valueEnd struct {
	length int // of the secret
	last   bool
}

const (
	// window is how much of a secret's start or end gives it away. After a prefix, shortPiece does.
	window, shortPiece = vendors.MinKey, 8
	// lead is how much of a key with no prefix has to be seen before output is held back for the rest.
	// Any less, and a prompt that happens to end as the key begins would not appear.
	lead = 4
)

var seed = maphash.MakeSeed()

// NewRecogniser returns a Recogniser of some formats.
func NewRecogniser(formats ...vendors.KeyFormat) *Recogniser {
	r := &Recogniser{values: map[uint64]valueEnd{}, sieve: newSieve()}
	for _, f := range formats {
		r.AddFormat(f)
	}
	return r
}

// AddFormat adds a format, unless it is known.
func (r *Recogniser) AddFormat(f vendors.KeyFormat) {
	added := format{pattern: f.Pattern, choices: f.Characters(), hex: f.IsHex(), pair: f.IsPair()}
	same := func(other format) bool { return other.prefix == added.prefix && other.pattern == added.pattern }
	if len(added.choices) == 0 {
		return // the pattern is wrong, and nothing fits it
	}
	members := strings.Join(added.choices, "")
	if strings.Contains(f.Pattern, "|") {
		members += alphanumerics + "_-" // the choices are those of one branch only
	}
	added.members = classOf(members)
	added.varies = strings.ContainsAny(strings.TrimSuffix(f.Pattern, ",}"), "|?*+,")
	added.body = sync.OnceValue(func() *regexp.Regexp {
		body := regexp.MustCompile("^(?:" + f.Pattern + ")")
		body.Longest()
		return body
	})
	if len(f.Prefix) == 0 && !slices.ContainsFunc(r.bare, same) {
		r.bare = append(r.bare, added)
	}
	for _, added.prefix = range f.Prefix {
		if added.prefix != "" && !slices.ContainsFunc(r.prefixed, same) {
			r.sieve.addHead(added.prefix, prefixBit+int(added.prefix[0])%prefixGroups*headLength)
			r.prefixed = append(r.prefixed, added)
		}
	}
}

// FindLive makes it find the keys that have no prefix, of the formats that it has by then. Only isLive can tell
// such a key from a commit hash.
func (r *Recogniser) FindLive(isLive func(key []byte) bool) {
	r.isLive = isLive
	for _, f := range r.bare {
		r.sieve.allow(f.members, bareBit, bareLength)
	}
}

// AddValue adds a key, which is then known whole, and also if it is cut at either end.
func (r *Recogniser) AddValue(key string) {
	secret := r.secretOf(key)
	if len(secret) < window {
		return
	}
	for _, size := range []int{lead, shortPiece, window} {
		r.values[maphash.String(seed, secret[:size])] = valueEnd{length: len(secret)}
	}
	end := secret[len(secret)-window:]
	r.values[maphash.String(seed, end)] = valueEnd{len(secret), true}
	r.sieve.allow(classOf(secret), bareBit, bareLength)
	r.sieve.addHead(secret, valueBit)
	r.sieve.addHead(end, valueBit)
}

// Finds reports whether a text has a key in it, with at least some certainty.
func (r *Recogniser) Finds(text string, least Certainty) bool {
	keys := search{Recogniser: r, least: least, doubt: true}
	return len(keys.in([]byte(text), false)) > 0
}

// secretOf returns a key without what other keys share, which is a prefix or the id of a pair.
func (r *Recogniser) secretOf(key string) string {
	if _, secret, isPair := strings.Cut(key, vendors.PairSeparator); isPair {
		return secret
	}
	secret := key
	for _, f := range r.prefixed {
		if rest, found := strings.CutPrefix(key, f.prefix); found && len(rest) >= window && len(rest) < len(secret) {
			secret = rest
		}
	}
	return secret
}

func (r *Recogniser) value(part []byte) (valueEnd, bool) {
	end, known := r.values[maphash.Bytes(seed, part)]
	return end, known
}

// fit returns how many characters at the start of a text could be those of a key, after its prefix.
func (f *format) fit(text []byte) (n int) {
	if f.varies {
		return f.members.end(text[:min(len(text), len(f.choices))], 0)
	}
	for n < min(len(text), len(f.choices)) && strings.IndexByte(f.choices[n], text[n]) >= 0 {
		n++
	}
	return n
}
