package redact

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"
)

// A Stream masks the keys that a Recogniser finds in another program's output, wherever its writes
// happen to split them. It holds bytes back only from where a key may have begun, until the word ends.
//
// It leaves other shapes alone: there, a long run of hex digits is far more often a trace id
// or a commit.
type Stream struct {
	// KeepLength makes each mask in binary output as long as its key, since an archive's offsets depend on that.
	KeepLength bool
	// Found, if it is set, is told of each key when all that comes before its secret part has been
	// written, and nothing is masked. It is also given how the text spells the prefix.
	Found func(m Match, prefix []byte)

	w      io.Writer
	search search
	text   []byte // the last bytes seen
	sent   int    // how many of them have been dealt with
	out    []byte // reused
	binary bool   // a NUL has been seen
}

// NewStream returns a Stream that writes to w, and masks what is a key with at least some certainty.
func (r *Recogniser) NewStream(w io.Writer, least Certainty) *Stream {
	return &Stream{w: w, search: search{Recogniser: r, least: least}}
}

// Doubts reports whether it has passed a word that could be a key with no prefix, for want of
// [Recogniser.FindLive].
func (s *Stream) Doubts() bool { return s.search.doubt }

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

const (
	// lookBack is how much is kept of what has been written, for a prefix that a write has split
	// and the word before it.
	lookBack = 160
	// maxHeld bounds what is held back. It has room for the longest key in any encoding.
	maxHeld = 16 << 10
)

func (s *Stream) flush(last bool) (err error) {
	s.binary = s.binary || s.KeepLength && bytes.IndexByte(s.text, 0) >= 0
	matches, upTo, keep := s.search.in(s.text, !last), len(s.text), len(s.text)
	for _, m := range matches {
		if m.unfinished && len(s.text)-m.prefix < maxHeld {
			upTo, keep = min(upTo, max(m.start, s.sent)), min(keep, m.prefix)
		}
	}
	s.out = s.out[:0]
	for i, m := range matches {
		if m.unfinished || m.end <= s.sent || m.start >= upTo {
			continue
		}
		for _, next := range matches[i+1:] {
			if next.start >= m.end {
				break
			}
			m.end = max(m.end, next.end)
		}
		start := max(s.sent, m.start)
		if s.Found != nil {
			err = cmp.Or(err, s.write(s.text[s.sent:start]))
			s.Found(m, s.text[min(m.prefix, start):start])
			err = cmp.Or(err, s.write(s.text[start:m.end]))
		} else {
			s.out = s.appendMask(append(s.out, s.text[s.sent:start]...), s.text[start:m.end])
		}
		s.sent, upTo = m.end, max(upTo, m.end)
	}
	rest := s.text[s.sent:upTo]
	if len(s.out) > 0 {
		s.out = append(s.out, rest...)
		rest = s.out
	}
	err = cmp.Or(err, s.write(rest))
	drop := max(0, keep-lookBack)
	s.text, s.sent = s.text[:copy(s.text, s.text[drop:])], upTo-drop
	return err
}

func (s *Stream) write(text []byte) (err error) {
	if len(text) > 0 {
		_, err = s.w.Write(text)
	}
	return err
}

// appendMask stays UTF-16 where the key is.
func (s *Stream) appendMask(out, key []byte) []byte {
	padding := min(nul.end(key, 1)-1, maxPadding)
	if s.binary && padding == 0 {
		return append(out, (mask + strings.Repeat("*", len(key)))[:len(key)]...)
	}
	for i := range len(mask) {
		if i > 0 {
			out = append(out, "\x00\x00\x00"[:padding]...)
		}
		out = append(out, mask[i])
	}
	return out
}
