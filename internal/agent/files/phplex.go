package files

import (
	"errors"
	"regexp"
	"strings"

	"github.com/keyrelay/keyrelay/internal/textfile"
)

// A phpToken is a word, a string or a mark. Telling those from comments and from
// each other is all the PHP that is needed here.
type phpToken struct {
	text string
	at   int
}

func (t phpToken) is(word string) bool { return strings.EqualFold(t.text, word) }

func (t phpToken) quoted() bool { return len(t.text) >= 2 && (t.text[0] == '\'' || t.text[0] == '"') }

func (t phpToken) unquoted() string {
	if !t.quoted() {
		return ""
	}
	return t.text[1 : len(t.text)-1]
}

var (
	phpOpen    = regexp.MustCompile(`(?i)<\?php(?:\s|$)`)
	phpSkipped = regexp.MustCompile(`^(?:\s+|/\*(?s:.*?)\*/)`)
	phpComment = regexp.MustCompile(`^((?://|#)[^\r\n]*?)(?:\?>|[\r\n]|$)`)
	phpHeredoc = regexp.MustCompile(`^<<<[ \t]*["']?([A-Za-z_]\w*)["']?\r?\n`)
	phpLexeme  = regexp.MustCompile(`^(?s:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\$?\w+|->|::|\?>|[^'"])`)
	phpClosers = map[string]string{"(": ")", "[": "]", "{": "}"}
)

// lexPHP returns the tokens of a text, and its comments.
func lexPHP(text string) (tokens []phpToken, comments []slot, err error) {
	start := phpOpen.FindStringIndex(text)
	if start == nil {
		return nil, nil, errors.New(`it has no "<?php"`)
	}
	var open []phpToken
	for at := start[1]; at < len(text); {
		length, significant := phpNext(text[at:])
		if length == 0 {
			return nil, nil, mistake(text, at, "opens a string or a comment that is never closed")
		}
		t := phpToken{text[at : at+length], at}
		at += length
		if significant {
			tokens = append(tokens, t)
		} else if text[t.at] == '/' || text[t.at] == '#' {
			comments = append(comments, slot{start: t.at, end: at})
		}
		if open, err = phpNest(text, open, t); err != nil {
			return nil, nil, err
		}
		if t.is("?>") {
			reopened := phpOpen.FindStringIndex(text[at:])
			if reopened == nil {
				break
			}
			at += reopened[1]
		}
	}
	if len(open) > 0 {
		return nil, nil, mistake(text, open[len(open)-1].at, "opens a bracket that is never closed")
	}
	return tokens, comments, nil
}

// phpNext returns a length of zero for something that is never closed.
func phpNext(text string) (length int, significant bool) {
	if skipped := phpSkipped.FindString(text); skipped != "" || strings.HasPrefix(text, "/*") {
		return len(skipped), false
	}
	if comment := phpComment.FindStringSubmatch(text); comment != nil && !strings.HasPrefix(text, "#[") {
		return len(comment[1]), false
	}
	if heredoc := phpHeredoc.FindStringSubmatch(text); heredoc != nil {
		end := regexp.MustCompile(`\n[ \t]*` + heredoc[1] + `\b`).FindStringIndex(text)
		if end == nil {
			return 0, false
		}
		return end[1], true
	}
	return len(phpLexeme.FindString(text)), true
}

// phpNest returns the brackets that are open after a token.
func phpNest(text string, open []phpToken, t phpToken) ([]phpToken, error) {
	switch t.text {
	case "(", "[", "{":
		if len(open) == textfile.MaxDepth {
			return nil, mistake(text, t.at, textfile.ErrTooDeep.Error())
		}
		return append(open, t), nil
	case ")", "]", "}":
		if len(open) == 0 || phpClosers[open[len(open)-1].text] != t.text {
			return nil, mistake(text, t.at, "closes a bracket that is not open")
		}
		return open[:len(open)-1], nil
	}
	return open, nil
}
