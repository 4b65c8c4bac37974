package redact

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"
)

// A Stream masks keys in another program's output, in every form that a [Finder] knows, wherever
// its writes happen to split them. It holds bytes back only after "sk_", until the word ends.
//
// It leaves other shapes alone: there, a long run of hex digits is far more often a trace id
// or a commit.
type Stream struct {
	// StartsKey says whether eight digits or more are the start of a real key. If it is set, only
	// such pieces are masked, besides whole keys. Otherwise any are that follow the word "sk_".
	StartsKey func(digits []byte) bool

	w      io.Writer
	text   []byte // the last bytes seen
	sent   int    // how many of them have been dealt with
	out    []byte // reused
	digits []byte // reused
	binary bool   // a NUL has been seen
}

// NewStream returns a Stream that writes to w.
func NewStream(w io.Writer) *Stream { return &Stream{w: w} }

// Keys returns text with only its keys masked.
func Keys(text string) string {
	var masked strings.Builder
	stream := NewStream(&masked)
	_, _ = io.WriteString(stream, text) // a Builder does not fail
	_ = stream.Close()
	return masked.String()
}

// HasKey reports whether a text has a whole key in it.
func HasKey(text string) bool {
	stream := Stream{text: []byte(text), StartsKey: func([]byte) bool { return false }}
	for finder := NewFinder(stream.text); ; {
		if m, found := finder.Next(); !found || stream.isSecret(&m) {
			return found
		}
	}
}

func (s *Stream) Write(p []byte) (int, error) {
	s.text = append(s.text, p...)
	if err := s.flush(false); err != nil {
		return 0, err
	}
	return len(p), nil
}

// ReadFrom is Write for all that a reader has, with one copy less.
func (s *Stream) ReadFrom(r io.Reader) (total int64, err error) {
	for err == nil {
		s.text = slices.Grow(s.text, 64<<10)
		var n int
		n, err = r.Read(s.text[len(s.text):cap(s.text)])
		s.text, total = s.text[:len(s.text)+n], total+int64(n)
		err = cmp.Or(s.flush(false), err)
	}
	if errors.Is(err, io.EOF) {
		return total, nil
	}
	return total, err
}

// Close writes what was held back.
func (s *Stream) Close() error { return s.flush(true) }

// lookBack is how much is kept of what has been written, for a prefix that a write has split
// and the word before it.
const lookBack = 160

func (s *Stream) flush(last bool) error {
	out, upTo, keep := s.out[:0], len(s.text), len(s.text)
	s.binary = s.binary || s.StartsKey != nil && bytes.IndexByte(s.text, 0) >= 0
	for finder := NewFinder(s.text); ; {
		m, found := finder.Next()
		if !found {
			break
		} else if m.Unfinished && !last {
			upTo, keep = max(m.Start, s.sent), m.Prefix
			break
		}
		if m.End > s.sent && s.isSecret(&m) {
			start := max(s.sent, m.Start)
			out = s.appendMask(append(out, s.text[s.sent:start]...), m.padding, m.End-start)
			s.sent = m.End
		}
	}
	rest := s.text[s.sent:upTo]
	if len(out) > 0 {
		out = append(out, rest...)
		s.out, rest = out, out
	}
	var err error
	if len(rest) > 0 {
		_, err = s.w.Write(rest)
	}
	drop := max(0, keep-lookBack)
	s.text, s.sent = s.text[:copy(s.text, s.text[drop:])], upTo-drop
	return err
}

// appendMask keeps the length in a program's binary output, where an archive's offsets depend on it.
func (s *Stream) appendMask(out []byte, padding, length int) []byte {
	if s.binary && padding == 0 {
		return append(out, (mask + strings.Repeat("*", length))[:length]...)
	}
	for i := range len(mask) {
		if i > 0 {
			out = append(out, "\x00\x00\x00"[:padding]...)
		}
		out = append(out, mask[i])
	}
	return out
}

// notKeys are the starts of ordinary words that end in "sk", and are often followed by an id.
var notKeys = []string{"ta", "subta", "di", "ri", "de", "ma", "kio", "fla"}

func (s *Stream) isSecret(m *Match) bool {
	const shortest = 8
	if m.length < shortest {
		return false
	}
	if s.digits = append(s.digits[:0], m.Digits()...); s.StartsKey != nil && s.StartsKey(s.digits) {
		return true
	}
	whole := m.length >= keyDigits || m.old && m.length >= 2*shortest
	if m.encoded {
		return whole
	}
	var letters [8]byte
	word := wordBefore(s.text[:m.Prefix], letters[:])
	if whole {
		return !slices.ContainsFunc(notKeys, func(start string) bool { return start == string(word) })
	}
	return s.StartsKey == nil && len(word) == 0
}

// wordBefore returns the letters and digits that a text ends in, in lower case, as many as fit in a buffer.
func wordBefore(text, buffer []byte) []byte {
	at := len(buffer)
	for i := len(text) - 1; i >= max(0, len(text)-(maxPadding+1)*len(buffer)) && at > 0; i-- {
		if wordByte[text[i]] {
			at--
			buffer[at] = text[i] | 0x20
		} else if text[i] != 0 {
			break
		}
	}
	return buffer[at:]
}
