package files

import (
	"errors"
	"regexp"

	"github.com/keyrelay/keyrelay/vendors"
)

// rawFile is at most one word: a key or a placeholder. Anything more is probably
// a file of another format.
var rawFile = regexp.MustCompile(`^(?:\s*["']?([\w.-]+)["']?)?\s*$`)

func findRaw(text string, _ vendors.Env) ([]slot, error) {
	match := rawFile.FindStringSubmatchIndex(text)
	if match == nil {
		return nil, errors.New("it holds more than a key, and raw would lose the rest; choose another format, or empty it")
	}
	return []slot{{start: max(0, match[2]), end: max(0, match[3])}}, nil
}
