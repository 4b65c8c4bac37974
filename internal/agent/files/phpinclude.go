package files

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyrelay/keyrelay/internal/textfile"
)

// An include is a file that a PHP file loads.
type include struct {
	// path is absolute, or else relative to the folder of the file that loads it.
	path string
	// unknown is set in place of a path that cannot be worked out without running the file.
	unknown error
}

// maxIncludes bounds the files that are followed from one target.
const maxIncludes = 32

var errTooManyIncludes = fmt.Errorf("it leads to more than the limit of %d included files", maxIncludes)

// phpLoaders are loaded by most configuration files, and hold no configuration.
var phpLoaders = regexp.MustCompile(`(?:^|/)(?:wp-settings|wp-load|autoload)\.php$`)

func phpIncludes(text string, tokens []phpToken) (includes []include) {
	paths := phpVariables(tokens)
	for len(tokens) > 0 && len(includes) <= maxIncludes {
		t := tokens[0]
		if tokens = tokens[1:]; !t.is("require") && !t.is("require_once") && !t.is("include") && !t.is("include_once") {
			continue
		}
		end := slices.IndexFunc(tokens, func(t phpToken) bool { return t.is(";") || t.is("?>") })
		if end < 0 {
			end = len(tokens)
		}
		expression := tokens[:end]
		tokens = tokens[end:]
		if slices.ContainsFunc(expression, func(t phpToken) bool { return phpLoaders.MatchString(t.unquoted()) }) {
			continue
		}
		if path, rest, ok := paths.read(expression); ok && len(rest) == 0 {
			includes = append(includes, include{path: path})
		} else {
			includes = append(includes, include{unknown: mistake(text, t.at, "includes a file whose name is computed, and which may define the key")})
		}
	}
	if len(includes) > maxIncludes {
		includes[maxIncludes] = include{unknown: errTooManyIncludes}
	}
	return includes
}

// phpPaths are the values of a file's variables that hold a path.
type phpPaths map[string]string

// phpVariables knows only the variables that are assigned once.
func phpVariables(tokens []phpToken) phpPaths {
	paths, assigned := phpPaths{}, map[string]bool{}
	for i, t := range tokens[:max(0, len(tokens)-2)] {
		if t.text[0] != '$' || !tokens[i+1].is("=") && (!tokens[i+1].is(".") || !tokens[i+2].is("=")) {
			continue
		}
		path, rest, ok := paths.read(tokens[i+2:])
		delete(paths, t.text)
		if ok && !assigned[t.text] && len(rest) > 0 && rest[0].is(";") {
			paths[t.text] = path
		}
		assigned[t.text] = true
	}
	return paths
}

// longestPath is Linux's limit.
const longestPath = 4096

// read works out a path that is joined from strings, variables, __DIR__, __FILE__, ABSPATH and dirname.
func (paths phpPaths) read(tokens []phpToken) (path string, rest []phpToken, ok bool) {
	for len(tokens) > 0 && len(path) < longestPath {
		var part string
		switch t := tokens[0]; {
		case t.quoted() && !isInterpolated(t):
			part, tokens = t.unquoted(), tokens[1:]
		case paths[t.text] != "":
			part, tokens = paths[t.text], tokens[1:]
		case t.is("__DIR__"):
			part, tokens = ".", tokens[1:]
		case t.is("__FILE__"):
			part, tokens = "./file", tokens[1:]
		case t.text == "ABSPATH":
			part, tokens = "./", tokens[1:]
		case t.text == "DIRECTORY_SEPARATOR":
			part, tokens = "/", tokens[1:]
		case t.is("("):
			part, tokens, ok = paths.readArgument(tokens[1:], 0)
		case t.is("dirname") && len(tokens) > 1 && tokens[1].is("("):
			part, tokens, ok = paths.readArgument(tokens[2:], 1)
		default:
			return "", nil, false
		}
		if part == "" && !ok {
			return "", nil, false
		} else if path += part; len(tokens) == 0 || !tokens[0].is(".") {
			return path, tokens, true
		}
		tokens, ok = tokens[1:], false
	}
	return "", nil, false
}

// readArgument reads up to a closing bracket, and goes up by some levels or by as many as a second argument says.
func (paths phpPaths) readArgument(tokens []phpToken, levels int) (path string, rest []phpToken, ok bool) {
	path, rest, ok = paths.read(tokens)
	if ok && len(rest) > 2 && rest[0].is(",") {
		levels, _ = strconv.Atoi(rest[1].text)
		ok, rest = levels > 0 && levels < textfile.MaxDepth, rest[2:]
	}
	if !ok || len(rest) == 0 || !rest[0].is(")") {
		return "", nil, false
	}
	if levels > 0 {
		path = filepath.Clean(path + strings.Repeat("/..", levels))
	}
	return path, rest[1:], true
}
