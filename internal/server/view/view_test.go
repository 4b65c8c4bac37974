package view

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/client"
)

// The views convert these enums by a cast, which the compiler cannot check.
func TestTheServerTheClientAndTheAPIReferenceAgreeOnEachEnum(t *testing.T) {
	server, public := constants(t, "../../shop"), constants(t, "../../../client")
	for _, c := range []struct {
		serverType string
		view       reflect.Type
		field      string
	}{
		{"RotationState", reflect.TypeFor[client.Rotation](), "State"},
		{"Trigger", reflect.TypeFor[client.Rotation](), "Trigger"},
		{"KeyStatus", reflect.TypeFor[client.Shop](), "KeyStatus"},
		{"LocationState", reflect.TypeFor[client.Location](), "State"},
		{"ConsumerState", reflect.TypeFor[client.Consumer](), "State"},
	} {
		field, _ := c.view.FieldByName(c.field)
		documented := slices.Sorted(strings.SplitSeq(field.Tag.Get("enum"), ","))
		if got := server[c.serverType]; !slices.Equal(got, documented) {
			t.Errorf("shop.%s has %q, and the API reference %q", c.serverType, got, documented)
		}
		// The client names no triggers.
		if got := public[field.Type.Name()]; c.field != "Trigger" && !slices.Equal(got, documented) {
			t.Errorf("%s has %q, and the API reference %q", field.Type, got, documented)
		}
	}
}

// constants returns the sorted values of a package's string constants, by the name of their type.
func constants(t *testing.T, dir string) map[string][]string {
	values := map[string][]string{}
	paths, _ := filepath.Glob(dir + "/*.go")
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			spec, _ := node.(*ast.ValueSpec)
			if spec == nil || len(spec.Values) != 1 {
				continue
			}
			typeName, _ := spec.Type.(*ast.Ident)
			if literal, _ := spec.Values[0].(*ast.BasicLit); typeName != nil && literal != nil {
				value, _ := strconv.Unquote(literal.Value)
				values[typeName.Name] = append(values[typeName.Name], value)
				slices.Sort(values[typeName.Name])
			}
		}
	}
	return values
}
