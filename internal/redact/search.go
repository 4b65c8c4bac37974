package redact

import (
	"bytes"
	"slices"

	"github.com/keyrelay/keyrelay/vendors"
)

// A search finds the words of a text that pass the sieve, reads each in every encoding, and matches the readings. It
// keeps its memory from one text to the next.
type search struct {
	*Recogniser
	least Certainty
	// doubt says that a word could have been a key with no prefix, and that there was no way to tell.
	doubt bool

	end       int // of the word that is being read
	found     []Match
	keys      []byte
	decoded   reading
	unescaped [3]reading // two passes over a word, and one over what it decodes to
}

var (
	escapeStart = classOf("%\\&\x00\x1b")
	// spelling is what a key can be written with, in any encoding.
	spelling = classOf(vendors.KeyCharacters + vendors.PairSeparator + "%\\&\x00\x1b" + "#;[")
)

// in returns the matches in a text, by where their secret parts begin. They may overlap. If more
// text is to come, it also returns those that the end of this one may have cut short.
func (s *search) in(text []byte, more bool) []Match {
	s.found, s.keys = s.found[:0], s.keys[:0]
	for at := 0; at < len(text); {
		place := at + s.sieve.next(text[at:])
		if place == len(text) && !more { // otherwise a pattern may be yet to end in the last word
			break
		}
		word := wordAround(text, at, place)
		s.read(text, word, more && word.end == len(text))
		at = word.end + 1
	}
	slices.SortStableFunc(s.found, func(a, b Match) int { return a.start - b.start })
	return s.found
}

// wordAround returns the word of text[from:] that has a place in it, or ends there. A word goes on past a
// line break, as wrapped base64 does.
func wordAround(text []byte, from, place int) span {
	start := spelling.start(text[from:place]) + from
	for {
		filler := max(wrapFiller.start(text[from:start])+from, start-maxFiller)
		if !bytes.ContainsAny(text[filler:start], "\r\n") {
			break
		}
		start = spelling.start(text[from:filler]) + from
	}
	end := spelling.end(text, place)
	for next := pastGap(text, end); next > end; next = pastGap(text, end) {
		end = spelling.end(text, next)
	}
	return span{start, end}
}

// pastGap is pastWrap for a text that has not been unescaped, where indentation may follow an escaped
// line break or a colour code.
func pastGap(text []byte, at int) int {
	const longestCode = 12
	if bytes.ContainsAny(text[max(0, at-longestCode):at], "\\\x1b") {
		return wrapFiller.end(text[:min(len(text), at+maxFiller)], at)
	}
	return pastWrap(text, at)
}

func (s *search) read(text []byte, word span, open bool) {
	raw := reading{chars: text[word.start:word.end], offset: word.start, open: open}
	s.end = word.end
	// The second pass is for escapes in UTF-16, and for colour codes in JSON.
	plain := s.unescaped[1].unescape(s.unescaped[0].unescape(&raw))
	before := len(s.found)
	s.match(plain)
	s.readEncoded(plain, base64Alphabet)
	s.readEncoded(plain, hexAlphabet)
	if bytes.Contains(raw.chars, []byte(`\x`)) { // PostgreSQL begins hex with this, where it is no escape
		s.readEncoded(&raw, hexAlphabet)
	}
	if s.isLive == nil && !s.doubt && len(s.found) == before && !open {
		s.doubt = hasRandomWord(plain.chars)
	}
}

func (s *search) readEncoded(plain *reading, a *alphabet) {
	for at := 0; at < len(plain.chars); {
		run := span{at, a.runEnd(plain.chars, at)}
		if a.mayHoldKey(plain.chars[at:run.end]) || plain.open && run.end == len(plain.chars) {
			for phase := range a.phases {
				s.decoded.decode(plain, run, a, phase)
				s.match(s.unescaped[2].unescape(&s.decoded))
			}
		}
		at = run.end + 1
	}
}
