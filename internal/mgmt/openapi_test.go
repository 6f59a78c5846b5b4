package mgmt

import (
	"cmp"
	"encoding"
	"maps"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/internal/lookup"
)

type node = map[string]any

// answers is the Go type behind each operation's answer.
var answers = map[string]any{
	"GET /v1/status":    api.Status{},
	"POST /v1/reload":   api.Reloaded{},
	"POST /v1/drain":    api.Health{},
	"DELETE /v1/drain":  api.Health{},
	"GET /v1/reload":    api.Reloaded{},
	"GET /v1/top":       api.Top{},
	"GET /v1/blocks":    []api.Block{},
	"POST /v1/blocks":   api.Block{},
	"DELETE /v1/blocks": api.Block{},
	"GET /v1/trace":     describe.Event{}, "GET /healthz": api.Health{}, "GET /metrics": "",
	"GET /v1/bindings": []api.Added{}, "POST /v1/bindings": api.Added{}, "DELETE /v1/bindings": api.Added{},
	"POST /v1/bindings/import": api.Imported{},
	"POST /v1/bindings/reseed": api.Reseeded{},
	"POST /v1/reload/confirm":  api.Reloaded{},
	"GET /v1/limits":           []api.Limited{},
	"POST /v1/limits":          api.Limited{},
	"DELETE /v1/limits":        api.Limited{},
	"GET /v1/domains":          api.Mappings{},
	"GET /v1/floods":           []api.Flood{},
	"GET /v1/top/ports":        api.PortUsage{},
	"GET /v1/fleet":            api.Fleet{},
	"DELETE /v1/fleet":         api.Fleet{},
	"GET /v1/fleet/history":    []api.Rollout{},
	"GET /v1/fleet/config":     struct{}{},
	"POST /v1/fleet/apply":     api.Rollout{},
	"POST /v1/fleet/rollback":  api.Rollout{},
	"GET /v1/lookup":           []lookup.Answer{},
}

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
	served := allRoutes(&fake{}, nil)
	described := 0
	for path := range s.at(s.root, "paths") {
		described += len(s.at(s.root, "paths", path))
	}
	for path, methods := range served {
		for method := range methods {
			described--
			name := method + " " + path
			operation := s.at(s.root, "paths", path, strings.ToLower(method))
			content := s.at(operation, "responses", "200", "content")
			if len(content) == 0 || answers[name] == nil {
				t.Fatalf("%s is not described", name)
			}
			s.matches(name, s.at(content, slices.Min(slices.Collect(maps.Keys(content))), "schema"),
				reflect.TypeOf(answers[name]))
			s.takesParameters(served, method, path, operation)
		}
	}
	if described != 0 {
		t.Errorf("%d operations are described and not served", described)
	}
	s.matches("an error", s.at(s.root, "components", "schemas", "Error"), reflect.TypeFor[api.Error]())
}

// takesParameters checks the described parameters against those that a refusal lists.
func (s spec) takesParameters(served routes, method, path string, operation node) {
	parameters, _ := operation["parameters"].([]any)
	var names []string
	for _, p := range parameters {
		names = append(names, s.at(p)["name"].(string))
	}
	answer := httptest.NewRecorder()
	served.ServeHTTP(answer, httptest.NewRequest(method, path+"?nonsense=1", nil))
	_, listed, _ := strings.Cut(answer.Body.String(), `nonsense\"; use `)
	if cmp.Or(strings.TrimSuffix(listed, "\"}\n"), "none") != cmp.Or(strings.Join(names, ", "), "none") {
		s.Errorf("%s %s is described with %v, and says %s", method, path, names, answer.Body)
	}
}
