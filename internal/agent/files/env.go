package files

import (
	"regexp"
	"strings"

	"github.com/keyrelay/keyrelay/vendors"
)

var (
	// envIdle is a blank line, a comment, or a bare name that passes a variable on.
	envIdle = regexp.MustCompile(`^[ \t]*(?:(?:export[ \t]+)?[A-Za-z_][\w.-]*[ \t]*)?(?:#[^\r\n]*)?(?:[\r\n]+|$)`)
	envName = regexp.MustCompile(`^[ \t]*(?:export[ \t]+)?([A-Za-z_][\w.-]*)[ \t]*=`)
	// A quoted value may span lines, and one of those may look like an assignment.
	envQuoted = regexp.MustCompile(`^[ \t]*("(?:[^"\\]|\\(?s:.))*"|'[^']*'|` + "`[^`]*`)" + `([^\r\n]*)`)
	envPlain  = regexp.MustCompile(`^(?:[ \t]+#[^\r\n]*|[ \t]*([^\r\n]*?)(?:[ \t]+#[^\r\n]*|[ \t]*))(?:[\r\n]|$)`)
	envAfter  = regexp.MustCompile(`^[ \t]*(?:#|$)`)
)

// findEnv finds every assignment: readers differ on whether the first or the last counts.
func findEnv(text string, names vendors.Env) (slots []slot, err error) {
	for at := 0; at < len(text); {
		name := envName.FindStringSubmatch(text[at:])
		if name == nil {
			idle := envIdle.FindString(text[at:])
			if idle == "" {
				return nil, mistake(text, at, "is neither NAME=value nor a comment")
			}
			at += len(idle)
			continue
		}
		at += len(name[0])
		value, length, trailing := envValue(text[at:])
		switch ours := name[1] == names.Key; {
		case length < 0:
			return nil, mistake(text, at, "opens a quote that is never closed")
		case ours && trailing:
			return nil, mistake(text, at, "has more after its closing quote")
		case ours:
			slots = append(slots, slot{start: at + value.start, end: at + value.end})
		}
		at += length
	}
	if len(slots) == 0 {
		return appended(text, names.Key+"=", ""), nil
	}
	return slots, nil
}

// envValue returns the value that text starts with, without its quotes, and the
// length up to the end of its line. That is negative for a quote left open.
func envValue(text string) (value slot, length int, trailing bool) {
	if m := envQuoted.FindStringSubmatchIndex(text); m != nil {
		return slot{start: m[2] + 1, end: m[3] - 1}, m[1], !envAfter.MatchString(text[m[4]:m[5]])
	}
	if first := strings.TrimLeft(text, " \t"); first != "" && strings.ContainsAny(first[:1], "\"'`") {
		return value, -1, false
	}
	m := envPlain.FindStringSubmatchIndex(text)
	if m[2] < m[3] {
		value = slot{start: m[2], end: m[3]}
	}
	return value, m[1], false
}
