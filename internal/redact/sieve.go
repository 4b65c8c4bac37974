package redact

// A sieve finds, in one quick pass, the places in a text that are worth reading. It is a Shift-And
// automaton: each bit stands for a place in a short pattern, and is set for the bytes that may come there.
type sieve [256]uint64

// These are the patterns, by their first bit and their length.
const (
	escapeBit                   = 0                        // one byte that begins an escape
	encodedBit, shortestEncoded = 1, 21                    // letters, digits and line breaks, as many as base64 needs for a window
	bareBit, bareLength         = 22, 15                   // the characters of values and of keys with no prefix, nearly as many as the shortest has
	valueBit, headLength        = 37, 3                    // the first characters of a value's start or end
	prefixBit, prefixGroups     = valueBit + headLength, 8 // those of the prefixes, in groups

	prefixStarts = 0o11111111 << prefixBit
	// The head of a value makes no word worth reading: among many values, nearly every word begins as one does.
	starts  = 1<<escapeBit | 1<<encodedBit | 1<<bareBit | prefixStarts
	allEnds = (starts|1<<valueBit)>>1 | 1<<63
)

func newSieve() (s sieve) {
	s.allow(escapeStart, escapeBit, 1)
	s.allow(classOf(alphanumerics+"\r\n"), encodedBit, shortestEncoded)
	return s
}

// allow lets the bytes of a class come in some places.
func (s *sieve) allow(members *class, firstBit, places int) {
	for c, member := range members {
		if member {
			s[c] |= (1<<places - 1) << firstBit
		}
	}
}

// addHead lets a text's first characters be those of the pattern that begins at a bit.
func (s *sieve) addHead(text string, firstBit int) {
	for i := range min(headLength, len(text)) {
		s[text[i]] |= 1 << (firstBit + i)
	}
	if len(text) < headLength {
		s.allow(keyByte, firstBit+len(text), headLength-len(text))
	}
}

// heads returns the first bits of the heads that a text may begin with.
func (s *sieve) heads(text []byte) uint64 {
	return s[text[0]] & (s[text[1]] >> 1) & (s[text[2]] >> 2) & (1<<valueBit | prefixStarts)
}

// A block is how much text is ruled out at a time. It is read in three lanes, which overlap.
const lane, block = 600, 3*lane + shortestEncoded

// next returns where the first of the patterns ends in a text, or else its length.
func (s *sieve) next(text []byte) int {
	for at := 0; ; at += block - shortestEncoded { // the longest pattern may lie across two blocks
		part := text[at:min(len(text), at+block)]
		if at > 0 && len(part) == block && !s.anyIn((*[block]byte)(part)) {
			continue
		}
		var state uint64
		for i, c := range part {
			// No pattern has ended, so no bit is carried into the start of another.
			if state = (state*2 + starts) & s[c]; state&allEnds != 0 {
				return at + i
			}
		}
		if at+len(part) == len(text) {
			return len(text)
		}
	}
}

// anyIn reports whether a pattern ends in a block. It reads the lanes side by side, since each step has
// to wait for the one before it.
func (s *sieve) anyIn(text *[block]byte) bool {
	var a, b, c, seen uint64
	for i := range lane + shortestEncoded {
		a, b, c = (a*2+starts)&s[text[i]], (b*2+starts)&s[text[i+lane]], (c*2+starts)&s[text[i+2*lane]]
		seen |= a | b | c
	}
	return seen&allEnds != 0
}
