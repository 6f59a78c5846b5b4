package mgmt

import (
	"encoding"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"softwired/internal/api"
)

type node = map[string]any

type spec struct {
	*testing.T
	root node
}

func (s spec) at(from any, path ...string) node {
	n, _ := from.(node)
	if ref, ok := n["$ref"].(string); ok {
		n = s.at(s.root, strings.Split(ref, "/")[1:]...)
	}
	if len(path) == 0 {
		return n
	}
	return s.at(n[path[0]], path[1:]...)
}

func (s spec) matches(where string, schema node, goType reflect.Type) {
	kind := map[reflect.Kind]string{
		reflect.Struct:  "object",
		reflect.Map:     "object",
		reflect.Slice:   "array",
		reflect.Array:   "array",
		reflect.String:  "string",
		reflect.Bool:    "boolean",
		reflect.Float64: "number",
		reflect.Int:     "integer",
		reflect.Int64:   "integer",
		reflect.Uint64:  "integer",
	}[goType.Kind()]
	switch {
	case goType.Kind() == reflect.Pointer:
		s.matches(where, schema, goType.Elem())
		return
	case goType.Implements(reflect.TypeFor[encoding.TextMarshaler]()) || goType == reflect.TypeFor[[]byte]():
		kind = "string"
	case kind == "array":
		s.matches(where+"[]", s.at(schema, "items"), goType.Elem())
	case goType.Kind() == reflect.Map:
		s.matches(where+".*", s.at(schema, "additionalProperties"), goType.Elem())
	case kind == "object":
		left := maps.Clone(s.at(schema, "properties"))
		for _, field := range reflect.VisibleFields(goType) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "-" && !field.Anonymous {
				s.matches(where+"."+name, s.at(left, name), field.Type)
				delete(left, name)
			}
		}
		if len(left) > 0 {
			s.Errorf("%s has no %v", where, slices.Collect(maps.Keys(left)))
		}
	}
	if schema["type"] != kind {
		s.Errorf("%s is described as %v, and is %s", where, schema["type"], kind)
	}
}

func TestOpenAPIIsTrue(t *testing.T) {
	s := spec{T: t}
	text, _ := os.ReadFile("../../docs/openapi.yaml")
	if err := yaml.Unmarshal(text, &s.root); err != nil {
		t.Fatal(err)
	}
	described := 0
	for path := range s.at(s.root, "paths") {
		described += len(s.at(s.root, "paths", path))
	}
	for _, served := range routes {
		described--
		method, path, _ := strings.Cut(served.pattern, " ")
		operation := s.at(s.root, "paths", path, strings.ToLower(method))
		content := s.at(operation, "responses", "200", "content")
		if len(content) == 0 {
			t.Fatalf("%s is not described", served.pattern)
		}
		s.matches(served.pattern, s.at(content, slices.Min(slices.Collect(maps.Keys(content))), "schema"),
			served.answer)
		s.takesParameters(&served, operation)
	}
	if described != 0 {
		t.Errorf("%d operations are described and not served", described)
	}
	s.matches("an error", s.at(s.root, "components", "schemas", "Error"), reflect.TypeFor[api.Error]())
}

func (s spec) takesParameters(served *route, operation node) {
	parameters, _ := operation["parameters"].([]any)
	var names []string
	for _, p := range parameters {
		names = append(names, s.at(p)["name"].(string))
	}
	if !slices.Equal(names, served.parameters) {
		s.Errorf("%s is described with %v, and takes %v", served.pattern, names, served.parameters)
	}
}
