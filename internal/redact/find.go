package redact

import (
	"bytes"
	"slices"
)

// A Match is the part of a key after "sk_", however the text spells it.
type Match struct {
	// Prefix is where the key begins. Start and End enclose what follows its "sk_".
	Prefix, Start, End int
	// Unfinished says that the text ended before the key did.
	Unfinished bool

	digits  [keyDigits]byte
	length  int
	old     bool // it is in the older "sk_live_" form
	encoded bool // in base64 or hex
	padding int  // the NULs that go with each character, as in UTF-16
}

// Digits returns the first hex digits, up to a whole key's.
func (m *Match) Digits() []byte { return m.digits[:min(m.length, keyDigits)] }

// Exact reports whether it has just the digits of a key. More make it some other vendor's.
func (m *Match) Exact() bool { return m.length == keyDigits && !m.old }

// A Finder finds what may be keys in a text: plain, in UTF-16, with an escaped "_", among a
// terminal's colour codes, and in base64 or hex at any offset.
type Finder struct {
	text           []byte
	plain, encoded Match // the next of each kind
	sampled, tried int   // how far the search for encoded ones has got
}

// NewFinder returns a Finder at the start of a text.
func NewFinder(text []byte) Finder {
	f := Finder{text: text}
	f.plain, f.encoded = f.nextPlain(0), f.nextEncoded()
	return f
}

// Next returns the next match, in the order of the text.
func (f *Finder) Next() (m Match, found bool) {
	if f.plain.Prefix <= f.encoded.Prefix {
		m, f.plain = f.plain, f.nextPlain(f.plain.Prefix+1)
	} else {
		m, f.encoded = f.encoded, f.nextEncoded()
	}
	return m, m.Prefix < len(f.text)
}

// nextPlain goes by the "k" of "sk_", which on logs is several times faster than going by the "s".
func (f *Finder) nextPlain(from int) Match {
	for k := from + 1; k < len(f.text); k++ {
		skip := bytes.IndexByte(f.text[k:], keyPrefix[1])
		if skip < 0 {
			break
		}
		k += skip
		s := k - 1
		for s > from && s > k-1-maxPadding && f.text[s] == 0 {
			s--
		}
		if f.text[s] == keyPrefix[0] {
			if m, ok := readKey(reader{text: f.text, at: s}); ok {
				return m
			}
		}
	}
	return Match{Prefix: len(f.text)}
}

const (
	// An encoded key's digits take 42 bytes or more. Even if a line break splits them, one part
	// has a sample in it.
	sampleEvery = 18
	// sampleLead is the farthest that a key can begin before the first sample of its digits.
	sampleLead = 96
)

// nextEncoded decodes only near a sample that looks like encoded hex digits, and at the end of
// the text, where a key's digits may be yet to come.
func (f *Finder) nextEncoded() Match {
	for starts := encodedStarts(); ; {
		for ; f.tried < min(f.sampled, len(f.text)); f.tried++ {
			for _, start := range starts[f.text[f.tried]] {
				start.text, start.at = f.text, f.tried+1
				if m, ok := readKey(start); ok {
					m.Prefix = f.tried
					f.tried++
					return m
				}
			}
		}
		if f.sampled >= len(f.text) {
			return Match{Prefix: len(f.text)}
		}
		hit := nextSample(f.text, f.sampled)
		f.tried, f.sampled = max(f.tried, hit-sampleLead), hit+sampleEvery
	}
}

// nextSample returns the next sample that may be among a key's digits, or the end of the text.
// Such a sample has more of the digits on one side at least.
func nextSample(text []byte, at int) int {
	filter := sampleFilter()
	fits := func(s *[4]byte) bool { return filter[0][s[0]]&filter[1][s[1]]&filter[2][s[2]]&filter[3][s[3]] != 0 }
	for at = max(at, 4); at+8 <= len(text); at += sampleEvery {
		if near := (*[12]byte)(text[at-4 : at+8]); fits((*[4]byte)(near[4:])) && (fits((*[4]byte)(near[8:])) || fits((*[4]byte)(near[:]))) {
			return at
		}
	}
	return len(text)
}

// underscores are the ways in which URLs, JSON, HTML and Markdown write "_", in lower case.
var underscores = []string{"_", "%5f", "%255f", `\_`, `\u005f`, `\x5f`, "&#95;", "&#x5f;"}

// longestBody bounds a match, and so what a Stream holds back.
const longestBody = 256

// readKey reads "sk_" and the word after it.
func readKey(r reader) (m Match, ok bool) {
	m.Prefix, m.encoded = r.at, r.alphabet != nil
	if r.next() != keyPrefix[0] || r.next() != keyPrefix[1] {
		return m, false
	}
	m.padding = r.padding
	if !slices.ContainsFunc(underscores, r.skip) {
		return m, false
	}
	m.Start = r.position()
	m.old = r.skip(livePrefix)
	body := hexDigit
	if m.old {
		body = wordByte
	}
	for m.End = m.Start; m.length < longestBody; m.length++ {
		c := r.next()
		if !body[c] {
			break
		}
		if m.length == 0 && !m.old && !m.encoded {
			m.Start = r.at - 1 // colour codes before the first digit stay
		}
		if m.length < keyDigits {
			m.digits[m.length] = c
		}
		m.End = r.at
	}
	m.Unfinished = r.ranOut
	return m, true
}
