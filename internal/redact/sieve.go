package redact

// A rule finds one kind of secret, which is never without its anchor.
type rule struct {
	anchor string // three bytes or more
	find   finder
}

// A sieve applies rules to the few texts that have an anchor. An ordinary log line
// so costs one pass, and not one for each rule.
type sieve struct {
	rules []rule
	// Wherever an anchor lies, its first or its second byte is at an even offset.
	// These are the pairs of bytes that begin at either.
	pairs [1 << 16]bool
}

func pair(a, b byte) uint16 { return uint16(a) | uint16(b)<<8 }

func newSieve(rules []rule) *sieve {
	s := &sieve{rules: rules}
	for _, r := range rules {
		s.pairs[pair(r.anchor[0], r.anchor[1])] = true
		s.pairs[pair(r.anchor[1], r.anchor[2])] = true
	}
	return s
}

func (s *sieve) apply(text []byte) []byte {
	if s.catches(text) {
		for _, r := range s.rules {
			text = replace(text, r.find)
		}
	}
	return text
}

func (s *sieve) catches(text []byte) bool {
	for i := 0; i < len(text)-1; i += 2 {
		if s.pairs[pair(text[i], text[i+1])] && (s.startsAnchor(text[i:]) || i > 0 && s.startsAnchor(text[i-1:])) {
			return true
		}
	}
	return false
}

func (s *sieve) startsAnchor(text []byte) bool {
	for _, r := range s.rules {
		if text[0] == r.anchor[0] && len(text) >= len(r.anchor) && string(text[:len(r.anchor)]) == r.anchor {
			return true
		}
	}
	return false
}
