package redact

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"sync"
)

// An alphabet is a way of writing bytes as characters of a few bits each.
type alphabet struct {
	bits   int
	values [256]int8 // -1 for a byte that is not in it
}

func alphabetOf(bits int, spellings ...string) *alphabet {
	a := &alphabet{bits: bits}
	for c := range a.values {
		a.values[c] = -1
	}
	for _, spelling := range spellings {
		for value := range len(spelling) {
			a.values[spelling[value]] = int8(value)
		}
	}
	return a
}

const base64Letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

var (
	base64Alphabet = alphabetOf(6, base64Letters+"+/", base64Letters+"-_")
	hexAlphabet    = alphabetOf(4, "0123456789abcdef", "0123456789ABCDEF")
)

const (
	// maxPadding is the NULs that go with an ASCII character in UTF-32.
	maxPadding = 3
	// maxFiller bounds what may lie between two characters: a line break and its indentation, or colour codes.
	maxFiller = 48
)

// A reader yields the characters that a text spells.
type reader struct {
	text     []byte
	at       int
	alphabet *alphabet // nil for plain text
	pending  uint      // the last bits that were read, of which
	unused   int       // this many belong to the next byte

	padding int  // the NULs that came before the last character
	ranOut  bool // more text could have changed a result
}

// next returns zero if the text spells no further character.
func (r *reader) next() byte {
	if r.alphabet == nil {
		return r.nextRaw()
	}
	for range maxPadding + 1 {
		for r.unused < 8 {
			value := r.alphabet.values[r.nextRaw()]
			if value < 0 {
				return 0
			}
			r.pending, r.unused = r.pending<<r.alphabet.bits|uint(value), r.unused+r.alphabet.bits
		}
		r.unused -= 8
		if c := byte(r.pending >> r.unused); c != 0 { //nolint:gosec // the higher bits have been used
			return c
		}
	}
	return 0
}

// lineStart is what indentation, a diff or a quotation puts before a wrapped line. Base64 has "+" and "-"
// too, but never within an encoded key.
var lineStart = classOf(" \t+->#")

// nextRaw skips what tools put between characters.
func (r *reader) nextRaw() byte {
	r.padding = 0
	var inColour, wrapped, escaped bool
	for limit := r.at + maxFiller; r.at < limit; {
		if r.at == len(r.text) {
			r.ranOut = true
			break
		}
		c := r.text[r.at]
		r.at++
		switch {
		case c == 0 && r.padding < maxPadding:
			r.padding++
		case c == '\x1b':
			inColour = true
		case inColour:
			inColour = c == '[' || c == ';' || decimalDigit[c]
		case r.alphabet != nil && (c == '\n' || c == '\r' || c == '\\' || escaped && (c == 'n' || c == 'r') || wrapped && lineStart[c]):
			wrapped, escaped, r.padding = true, c == '\\', 0
		default:
			return c
		}
	}
	return 0
}

// skip reads past a word that is given in lower case, if it comes next.
func (r *reader) skip(word string) bool {
	ahead := *r
	for i := range len(word) {
		if c := ahead.next(); c != word[i] && (c < 'A' || c > 'Z' || c|0x20 != word[i]) {
			r.ranOut = ahead.ranOut
			return false
		}
	}
	*r = ahead
	return true
}

// position returns where the first byte is that has a part in the next character.
func (r *reader) position() int {
	at := r.at
	if r.unused > 0 {
		return at - 1
	}
	for at < len(r.text) && at < r.at+maxPadding && r.text[at] == 0 {
		at++
	}
	return at
}

// encodedStarts gives, for each byte, the readers that begin in it and could go on to read
// an "s". In base64 a character may begin at any even bit.
var encodedStarts = sync.OnceValue(func() (starts *[256][]reader) {
	starts = new([256][]reader)
	for _, start := range []reader{{alphabet: base64Alphabet, unused: 6}, {alphabet: base64Alphabet, unused: 4}, {alphabet: base64Alphabet, unused: 2}, {alphabet: hexAlphabet, unused: 4}} {
		for c, value := range start.alphabet.values {
			if start.pending = uint(value) & (1<<start.unused - 1); value >= 0 && start.pending == uint(keyPrefix[0])>>(8-start.unused) {
				starts[c] = append(starts[c], start)
			}
		}
	}
	return starts
})

// sampleFilter tells whether four bytes in a row could lie within encoded hex digits. Each bit stands
// for one encoding at one point of its cycle, and is set in table i for the bytes that can come i later.
var sampleFilter = sync.OnceValue(func() (fits *[4][256]uint32) {
	var pairs []byte // every digit next to every other
	for _, first := range []byte(hexDigits) {
		for _, second := range []byte(hexDigits) {
			pairs = append(pairs, first, second)
		}
	}
	pairs = bytes.Repeat(pairs, 3) // the length is no multiple of 3, so each pair comes at each offset
	wide := func(text []byte) []byte { return bytes.Join(bytes.Split(text, nil), []byte{0}) }
	inBase64 := func(text []byte) []byte { return base64.RawStdEncoding.AppendEncode(nil, text) }
	inHex := func(text []byte) []byte { return fmt.Appendf(nil, "%x%[1]X", text[:len(text)/2*2]) }

	fits = new([4][256]uint32)
	firstBit := 0
	for _, encoding := range []struct {
		text  []byte
		cycle int
	}{{inBase64(pairs), 4}, {inBase64(wide(pairs)), 8}, {wide(inBase64(pairs)), 8}, {inHex(pairs), 2}, {inHex(wide(pairs)), 4}} {
		for at := range len(encoding.text) - 3 {
			for i := range fits {
				fits[i][encoding.text[at+i]] |= 1 << (firstBit + at%encoding.cycle)
			}
		}
		firstBit += encoding.cycle
	}
	return fits
})
