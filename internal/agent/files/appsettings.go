package files

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tailscale/hujson"

	"github.com/keyrelay/keyrelay/vendors"
)

var jsonLine = regexp.MustCompile(`line \d+`)

// findAppSettings follows .NET, which allows comments and trailing commas, ignores
// the case of names, and takes "Section:Setting" as one name too.
func findAppSettings(text string, names vendors.Env) ([]slot, error) {
	member := fmt.Sprintf(`%q: "`, names.Setting)
	inSection := fmt.Sprintf(`%q: { %s`, names.Section, member)
	if strings.Trim(text, " \t\r\n") == "" {
		return appended(text, "{ "+inSection, `" } }`), nil
	}
	root, err := hujson.Parse([]byte(text + "\n")) // the parser wants a last comment ended
	if err != nil {
		return nil, errors.New(jsonLine.FindString(err.Error()) + " is not valid JSON") // its own text quotes the file
	}
	if root.Value.Kind() != '{' {
		return nil, errors.New("it is not a JSON object")
	}
	values := members(root, names.Section+":"+names.Setting)
	sections := members(root, names.Section)
	for _, section := range sections {
		if section.Value.Kind() != '{' {
			return nil, mistake(text, section.StartOffset, "has a "+names.Section+" that is not an object")
		}
		values = append(values, members(section, names.Setting)...)
	}
	var slots []slot
	for _, value := range values {
		if kind := value.Value.Kind(); kind != '"' && kind != 'n' {
			return nil, mistake(text, value.StartOffset, "has an "+names.Setting+" that is not text")
		}
		slots = append(slots, slot{value.StartOffset, value.EndOffset, `"`, `"`})
	}
	switch {
	case len(slots) > 0:
		slices.SortFunc(slots, func(a, b slot) int { return a.start - b.start })
		return slots, nil
	case len(sections) > 0:
		return firstMember(text, sections[0], member, `"`), nil
	}
	return firstMember(text, root, inSection, `" }`), nil
}

func members(object hujson.Value, name string) (values []hujson.Value) {
	for _, member := range object.Value.(*hujson.Object).Members {
		if strings.EqualFold(member.Name.Value.(hujson.Literal).String(), name) {
			values = append(values, member.Value)
		}
	}
	return values
}

// firstMember is the slot for a new member, indented like the one that it precedes.
func firstMember(text string, object hujson.Value, before, after string) []slot {
	at := object.StartOffset + 1
	if others := object.Value.(*hujson.Object).Members; len(others) > 0 {
		lead := text[at:others[0].Name.StartOffset]
		if i := strings.LastIndexByte(lead, '\n'); i >= 0 && strings.TrimSpace(lead[i:]) == "" {
			before = lineEnd(text) + lead[i+1:] + before
		}
		after += ","
	}
	return []slot{{at, at, before, after}}
}
