package redact

import (
	"bytes"
	"slices"

	"github.com/keyrelay/keyrelay/vendors"
)

// Certainty is how sure it is that some text is a key.
type Certainty int

// Each of these is surer than the one before.
const (
	Mistyped Certainty = iota // a prefix, and a word that is somewhat like a key's
	Piece                     // a prefix, and the start of a key
	Secret                    // a key that runs on into other text, or a known secret or an end of one
	Exact                     // a key of a known format and nothing more
)

// A Match is a secret in a text, however the text spells it.
type Match struct {
	// Key is the key itself, if the match is exact. It is valid until the next search.
	Key []byte

	prefix     int  // where in the text the key begins
	span            // what follows its prefix
	unfinished bool // the text ended before the key did
}

// match finds the secrets in a reading.
func (s *search) match(r *reading) {
	chars := r.chars
	// A key does not go on after so much filler, and to wait for that would hold back too much.
	r.open = r.open && (len(chars) == 0 || s.end-r.place(len(chars)-1).end < maxHeld/16)
	for at := 0; at+headLength <= len(chars); at++ {
		begins := s.sieve.heads(chars[at:])
		if begins == 0 {
			continue
		} else if begins&^prefixStarts != 0 {
			s.matchValue(r, at)
		}
		for i := 0; i < len(s.prefixed) && begins&prefixStarts != 0; i++ {
			if f := &s.prefixed[i]; bytes.HasPrefix(chars[at:], []byte(f.prefix)) {
				s.matchPrefixed(r, at, f)
			}
		}
	}
	if s.isLive != nil {
		s.matchBare(r)
	}
}

// report adds the match of r.chars[prefix:end], whose secret part begins at start.
func (s *search) report(r *reading, prefix, start, end int, certainty Certainty) {
	if certainty < s.least {
		return
	}
	m := Match{prefix: r.place(prefix).start, span: span{r.place(start).start, r.place(end - 1).end}}
	if certainty == Exact {
		s.keys = append(s.keys, r.chars[prefix:end]...)
		m.Key = s.keys[len(s.keys)-(end-prefix):]
	}
	s.found = append(s.found, m)
}

// hold adds a key that may begin at prefix, and that the text ends within. Its secret part begins at start.
func (s *search) hold(r *reading, prefix, start int) {
	from := r.place(len(r.chars) - 1).end
	if start < len(r.chars) {
		from = r.place(start).start
	} else if r.encoded {
		from-- // the prefix's last character may have bits of the next
	}
	s.found = append(s.found, Match{prefix: r.place(prefix).start, span: span{from, from}, unfinished: true})
}

// runAt returns the characters of a class that begin at r.chars[at], up to the length of the longest key.
func (r *reading) runAt(at int, members *class) []byte {
	text := r.chars[at:min(len(r.chars), at+vendors.MaxKey)]
	return text[:members.end(text, 0)]
}

func (s *search) matchValue(r *reading, at int) {
	rest := r.runAt(at, keyByte)
	toEnd := r.open && at+len(rest) == len(r.chars)
	if len(rest) < window {
		if !toEnd {
			return
		} else if _, known := s.value(rest[:min(lead, len(rest))]); known {
			s.hold(r, at, at)
		}
		return
	}
	switch value, known := s.value(rest[:window]); {
	case !known:
	case value.last:
		first := max(0, min(at, at+window-value.length))
		start := first + keyByte.start(r.chars[first:at])
		s.report(r, start, start, at+window, Secret)
	case toEnd && len(rest) < value.length:
		s.hold(r, at, at)
	default:
		s.report(r, at, at, at+min(len(rest), value.length), Secret)
	}
}

// matchPrefixed also finds a key that is cut short, if 8 hex digits or 16 random characters follow its prefix.
func (s *search) matchPrefixed(r *reading, at int, f *format) {
	if endsOtherWord(r, at, f) {
		return
	}
	start := at + len(f.prefix)
	text := r.runAt(start, pairByte)
	fit, piece := f.fit(text), window
	if f.hex {
		piece = shortPiece
	}
	if r.open && start+len(text) == len(r.chars) && (fit == len(text) || fit >= piece) {
		s.hold(r, at, start)
		return
	}
	_, known := s.value(text[:min(len(text), shortPiece)])
	word, members := nameByte.end(text, 0), f.members.end(text, 0)
	switch whole := s.lengthOfKey(r.chars[at:start+len(text)], f); {
	case whole > 0 && whole < members && wordByte[text[whole]]:
		s.report(r, at, start, start+members, Secret)
	case whole > 0:
		s.report(r, at, start, start+whole, Exact)
	case known && len(text) >= shortPiece:
		s.report(r, at, start, start+max(members, shortPiece), Secret)
	case r.encoded || f.pair: // the id of a pair is no secret
	case fit >= piece && fit < window && r.isWithinWord(at): // as in "ramdisk_20261221"
		s.report(r, at, start, start+word, Mistyped)
	case fit >= piece && (f.hex || f.looksRandom(text[:fit])):
		s.report(r, at, start, start+max(word, members), Piece)
	case f.hex && (fit >= lead || word >= window) && !r.isWithinWord(at):
		s.report(r, at, start, start+word, Mistyped)
	}
}

// looksRandom tells the start of a key from a name, which has few digits and capitals.
func (f *format) looksRandom(text []byte) bool {
	needed := 1
	if f.members['A'] {
		needed = 3
	}
	for _, c := range text {
		if decimalDigit[c] || c >= 'A' && c <= 'Z' {
			needed--
		}
	}
	return needed <= 0
}

// isWithinWord reports whether a prefix at r.chars[at] follows a letter or a digit, with no colour code between.
func (r *reading) isWithinWord(at int) bool {
	gap := func(i int) int { return r.place(i).start - r.place(i-1).end }
	return at > 0 && wordByte[r.chars[at-1]] && (r.encoded || gap(at) <= gap(at+1))
}

// lengthOfKey returns how much of a text, after the prefix, is a key. A pattern of no fixed length takes
// in what follows a key, as in "KEY-old", so a live key that ends sooner is preferred.
func (s *search) lengthOfKey(text []byte, f *format) int {
	if len(text) < len(f.prefix)+len(f.choices) {
		return 0
	}
	longest := len(f.body().Find(text[len(f.prefix):]))
	for end := len(f.prefix) + longest; s.isLive != nil && end >= len(f.prefix)+len(f.choices); end = bytes.LastIndexAny(text[:end], "._+/=-") {
		if s.isLive(text[:end]) {
			return end - len(f.prefix)
		}
	}
	return longest
}

// matchBare finds keys that have no prefix, where a word begins.
func (s *search) matchBare(r *reading) {
	for at := 0; at < len(r.chars) && len(s.bare) > 0; at = wordByte.end(r.chars, at) + 1 {
		text := r.runAt(at, pairByte)
		for i := 0; i < len(s.bare) && len(text) >= lead; i++ {
			f := &s.bare[i]
			if fit := f.fit(text[:min(len(text), window)]); fit < min(len(text), window) {
				continue
			} else if r.open && at+len(text) == len(r.chars) {
				s.hold(r, at, at)
				break
			}
			if length := s.lengthOfKey(text, f); length > 0 && s.isLive(text[:length]) {
				s.report(r, at, at, at+length, Exact)
			}
		}
	}
}

// hasRandomWord reports whether a text has a long word of letters and digits that no prefix explains.
func hasRandomWord(text []byte) bool {
	for at := 0; at < len(text); {
		word := text[at:nameByte.end(text, at)]
		if len(word) >= shortestEncoded && wordByte.end(word, 0) == len(word) && decimalDigit.end(word, 0) < len(word) &&
			bytes.ContainsAny(word, "0123456789") && (at == 0 || text[at-1] != '.' && text[at-1] != '-') {
			return true
		}
		at += len(word) + 1
	}
	return false
}

// otherWords end in "sk", as a prefix does, and are often followed by an id in hex.
var otherWords = []string{"task_", "subtask_", "disk_", "risk_", "desk_", "mask_", "kiosk_", "flask_"}

// endsOtherWord reports whether a prefix at r.chars[at] is only the end of another word. Hex digits after it make
// that unlikely, and so does a long prefix. In base64, what comes before may be no part of the encoded text.
func endsOtherWord(r *reading, at int, f *format) bool {
	const telling = 5
	if len(f.prefix) >= telling || !r.isWithinWord(at) {
		return false
	}
	return !f.hex && !r.encoded || followsOtherWord(r.chars[:at+len(f.prefix)])
}

func followsOtherWord(before []byte) bool {
	return slices.ContainsFunc(otherWords, func(word string) bool {
		at := len(before) - len(word)
		return at >= 0 && bytes.EqualFold(before[at:], []byte(word)) && (at == 0 || !wordByte[before[at-1]])
	})
}
