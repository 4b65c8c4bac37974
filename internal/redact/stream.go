package redact

import (
	"bytes"
	"io"
)

// A Stream masks keys in another program's output, wherever its writes happen to
// split them. It holds back at most 15 bytes, and only after "sk_".
//
// It leaves other shapes alone: there, a long run of hex digits is far more
// often a trace id or a commit.
type Stream struct {
	w          io.Writer
	tail       []byte // the last bytes seen
	sent       int    // how many of them have been written
	swallowing bool   // the last write ended inside a key
	text, out  []byte // reused
}

// NewStream returns a Stream that writes to w.
func NewStream(w io.Writer) *Stream { return &Stream{w: w} }

// Keys returns text with only its keys masked.
func Keys(text string) string { return string(replace([]byte(text), findKey)) }

func (s *Stream) Write(p []byte) (int, error) {
	text := p
	if s.swallowing {
		text = text[keyByte.end(text, 0):]
		s.swallowing = len(text) == 0
	}
	if len(s.tail) > 0 {
		s.text = append(append(s.text[:0], s.tail...), text...)
		text = s.text
	}
	out := s.out[:0]
	done := s.sent
	masked := 0
	for start, end := findKey(text, 0); start < end; start, end = findKey(text, end) {
		out = append(append(out, text[done:max(done, start)]...), mask...)
		done = end
		masked = end
		s.swallowing = end == len(text)
	}
	upTo := max(done, undecided(text, masked))
	rest := text[done:upTo]
	if len(out) > 0 {
		out = append(out, rest...)
		s.out, rest = out, out
	}
	// "sk_" and the byte before it decide what the next bytes are.
	keep := max(masked, upTo-len(keyPrefix)-1)
	if upTo < len(keyPrefix) || !bytes.HasSuffix(text[:upTo], []byte(keyPrefix)) {
		keep = max(masked, upTo-len(keyPrefix))
	}
	s.tail = append(s.tail[:0], text[keep:]...)
	s.sent = upTo - keep
	if len(rest) > 0 {
		if _, err := s.w.Write(rest); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// undecided returns where a body begins that more bytes could make a key's, or
// the end of the text.
func undecided(text []byte, from int) int {
	for from = max(from, len(text)-len(keyPrefix)-mistyped+1); ; {
		at := NextKeyPrefix(text, from)
		if at < 0 {
			return len(text)
		}
		from = at + len(keyPrefix)
		if keyByte.end(text, from) == len(text) {
			return from
		}
	}
}

// Close writes what was held back, which has turned out to be no key.
func (s *Stream) Close() error {
	held := s.tail[s.sent:]
	s.tail = nil
	s.sent = 0
	s.swallowing = false
	if len(held) == 0 {
		return nil
	}
	_, err := s.w.Write(held)
	return err
}
