package files

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyrelay/keyrelay/vendors"
)

func findPHP(text string, names vendors.Env) ([]slot, error) {
	before, after := "define('"+names.Key+"', '", "');"
	if text == "" {
		return appended(text, "<?php\n"+before, after), nil
	}
	tokens, err := lexPHP(text)
	if err != nil {
		return nil, err
	}
	if slots, err := phpDefinitions(text, tokens, names.Key); len(slots) > 0 || err != nil {
		return slots, err
	}
	// The definition goes first, since wp-config.php ends by loading WordPress. Only
	// declare and namespace have to come before it.
	for len(tokens) > 0 && (tokens[0].is("declare") || tokens[0].is("namespace")) {
		end := slices.IndexFunc(tokens, func(t phpToken) bool { return t.is(";") || t.is("{") || t.is("?>") })
		if end < 0 || !tokens[end].is(";") {
			return nil, errors.New("there is no plain place for the definition; add " + before + after + " by hand")
		}
		tokens = tokens[end+1:]
	}
	if len(tokens) == 0 {
		return appended(text, before, after), nil
	}
	return []slot{{tokens[0].at, tokens[0].at, before, after + lineEnd(text)}}, nil
}

// phpDefinitions finds define('NAME', 'value') and const NAME = 'value'.
func phpDefinitions(text string, tokens []phpToken, constant string) (slots []slot, err error) {
	tokens = append(slices.Clone(tokens), make([]phpToken, 6)...) // so that looking ahead is safe
	for i, t := range tokens {
		var rest []phpToken
		switch {
		case i > 0 && (tokens[i-1].is("->") || tokens[i-1].is("::")):
			continue
		case t.is("define") && tokens[i+1].is("(") && tokens[i+2].unquoted() == constant && tokens[i+3].is(","):
			rest = tokens[i+4:]
		case t.is("const") && tokens[i+1].text == constant && tokens[i+2].is("="):
			rest = tokens[i+3:]
		default:
			continue
		}
		if value, next := rest[0], rest[1]; value.quoted() && (next.is(")") || next.is(",") || next.is(";")) {
			slots = append(slots, slot{start: value.at + 1, end: value.at + len(value.text) - 1})
		} else {
			return nil, mistake(text, t.at, "defines "+constant+" by an expression; make it a plain string, or write the key to where that expression reads it")
		}
	}
	return slots, nil
}

// phpSurvey reports whether a file defines the key, and which files it includes
// by a plain name.
func phpSurvey(text, constant string) (defines bool, includes []string) {
	tokens, _ := lexPHP(text)
	slots, err := phpDefinitions(text, tokens, constant)
	including := false
	for _, t := range tokens {
		switch {
		case t.is("require"), t.is("require_once"), t.is("include"), t.is("include_once"):
			including = true
		case t.is(";"):
			including = false
		case including && strings.HasSuffix(t.unquoted(), ".php"):
			includes = append(includes, t.unquoted())
		}
	}
	return len(slots) > 0 || err != nil, includes
}
