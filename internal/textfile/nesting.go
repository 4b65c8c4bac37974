package textfile

import (
	"fmt"
	"strings"
)

// MaxDepth is how deeply any file or request may nest. It is .NET's own limit for JSON.
const MaxDepth = 64

// ErrTooDeep is wrapped by the errors for nesting past MaxDepth.
var ErrTooDeep = fmt.Errorf("nests deeper than the limit of %d levels", MaxDepth)

// CheckJSONDepth refuses JSON, with or without comments, that nests too deeply. It is for
// calling before a parser, whose memory would grow with the depth.
func CheckJSONDepth(text string) error {
	depth := 0
	for at := 0; at < len(text); at++ {
		switch rest := text[at:]; {
		case rest[0] == '"':
			for at++; at < len(text) && text[at] != '"'; at++ {
				if text[at] == '\\' {
					at++
				}
			}
		case strings.HasPrefix(rest, "//"):
			comment, _, _ := strings.Cut(rest, "\n")
			at += len(comment)
		case strings.HasPrefix(rest, "/*"):
			comment, _, _ := strings.Cut(rest[2:], "*/")
			at += len(comment) + 3
		case rest[0] == '}' || rest[0] == ']':
			depth--
		case rest[0] == '{' || rest[0] == '[':
			if depth++; depth > MaxDepth {
				return fmt.Errorf("line %d %w", 1+strings.Count(text[:at], "\n"), ErrTooDeep)
			}
		}
	}
	return nil
}
