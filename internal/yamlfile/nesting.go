package yamlfile

import (
	"fmt"
	"slices"

	"github.com/goccy/go-yaml/token"

	"github.com/keyrelay/keyrelay/internal/textfile"
)

// checkBrackets is a first, rough look at the depth, since even the tokens of a file of nothing
// but brackets take gigabytes. It also counts brackets in strings and comments, so it allows more.
func (f *File) checkBrackets(text []byte) error {
	depth, line := 0, 1
	for _, c := range text {
		switch c {
		case '\n':
			line++
		case '[', '{':
			depth++
		case ']', '}':
			depth = max(0, depth-1)
		}
		if depth > 16*textfile.MaxDepth {
			return f.tooDeep(line)
		}
	}
	return nil
}

// checkDepth refuses nesting by brackets, by indentation, or by a run of tags and anchors. The
// parser's memory grows with the square of the depth.
func (f *File) checkDepth(tokens token.Tokens) error {
	var columns []int // of the blocks that are open
	brackets, properties := 0, 0
	for _, t := range tokens {
		column := t.Position.Column
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets, properties = brackets+1, 0
		case token.SequenceEndType, token.MappingEndType:
			brackets, properties = max(0, brackets-1), 0
		case token.TagType, token.AnchorType:
			properties++
		case token.CollectEntryType:
			properties = 0
		case token.MappingValueType, token.SequenceEntryType, token.MappingKeyType:
			if t.Type == token.MappingValueType && t.Prev != nil {
				column = t.Prev.Position.Column
			}
			properties = 0
			if brackets == 0 {
				outer, _ := slices.BinarySearch(columns, column)
				columns = append(columns[:outer], column)
			}
		}
		if len(columns)+brackets+properties > textfile.MaxDepth {
			return f.tooDeep(t.Position.Line)
		}
	}
	return nil
}

func (f *File) tooDeep(line int) error {
	return fmt.Errorf("%s, line %d: it %w", f.name, line, textfile.ErrTooDeep)
}
