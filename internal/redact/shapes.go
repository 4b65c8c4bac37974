package redact

import "bytes"

// A class is a set of bytes.
type class [256]bool

func classOf(members string) *class {
	var c class
	for i := range len(members) {
		c[members[i]] = true
	}
	return &c
}

// end returns where the run of members that begins at text[from] ends.
func (c *class) end(text []byte, from int) int {
	for from < len(text) && c[text[from]] {
		from++
	}
	return from
}

const alphanumerics = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"

var (
	decimalDigit = classOf("0123456789")
	hexDigit     = classOf("0123456789abcdefABCDEF")
	wordByte     = classOf(alphanumerics)
	tokenByte    = classOf(alphanumerics + "+/=_-.~")

	keyPrefix  = []byte("sk_")
	livePrefix = []byte("live_")
)

// findKey finds what follows "sk_" in a whole, cut or mistyped key. Where
// "sk_" ends another word, as in "task_done", it takes eight hex digits or the
// older "live_" form to count as one.
func findKey(text []byte, from int) (start, end int) {
	for {
		i := bytes.Index(text[from:], keyPrefix)
		if i < 0 {
			return 0, 0
		}
		at := from + i
		start = at + len(keyPrefix)
		body := start
		if bytes.HasPrefix(text[body:], livePrefix) {
			body += len(livePrefix)
		}
		end = wordByte.end(text, body)
		startsWord := at == 0 || !wordByte[text[at-1]]
		if hexDigit.end(text, body)-body >= 8 || end-body >= 4 && (startsWord || body > start) {
			return start, end
		}
		from = start
	}
}

// findHex finds a key, or most of one, that has lost its prefix: a run of hex
// digits that is longer than a fingerprint and is not plainly a number.
func findHex(text []byte, from int) (start, end int) {
	const shortest, wholeKey = 17, 32
	// Such a run must cover one of every 17 bytes, so only those are looked at.
	for i := from + shortest - 1; i < len(text); i += shortest {
		if !hexDigit[text[i]] {
			continue
		}
		for start = i; start > from && hexDigit[text[start-1]]; {
			start--
		}
		end = hexDigit.end(text, i)
		if n := end - start; n >= wholeKey || n >= shortest && decimalDigit.end(text, start) < end {
			return start, end
		}
		i = end
	}
	return 0, 0
}

// after finds a token of at least shortest bytes that follows prefix.
func after(prefix string, shortest int) finder {
	anchor := []byte(prefix)
	return func(text []byte, from int) (start, end int) {
		for {
			i := bytes.Index(text[from:], anchor)
			if i < 0 {
				return 0, 0
			}
			start = from + i + len(anchor)
			if end = tokenByte.end(text, start); end-start >= shortest {
				return start, end
			}
			from = start
		}
	}
}
