package model

import (
	"encoding"
	"fmt"
	"reflect"
	"strings"

	"github.com/BurntSushi/toml"
)

// TOML returns the config as a file, with just the keys that were given.
func (c *Config) TOML() string {
	var text strings.Builder
	writeTable(&text, "", reflect.ValueOf(c).Elem())
	return strings.TrimPrefix(text.String(), "\n")
}

// writeTable writes a table's keys, and after them the tables inside it, as TOML requires.
// The library's own encoder would need a second set of tags, and puts no blank line between tables.
func writeTable(text *strings.Builder, path string, table reflect.Value) {
	var inner []Key
	encoder := toml.NewEncoder(text)
	for _, key := range keysOf(table.Type()) {
		switch value := table.Field(key.field); {
		case value.IsZero():
		case holdsTables(value.Type()):
			inner = append(inner, key)
		default:
			_ = encoder.Encode(map[string]any{key.Name: value.Interface()}) // numbers and text cannot fail
		}
	}
	for _, key := range inner {
		name := strings.TrimPrefix(path+"."+key.Name, ".")
		value := reflect.Indirect(table.Field(key.field))
		if value.Kind() != reflect.Slice {
			fmt.Fprintf(text, "\n[%s]\n", name)
			writeTable(text, name, value)
			continue
		}
		for i := range value.Len() {
			fmt.Fprintf(text, "\n[[%s]]\n", name)
			writeTable(text, name, value.Index(i))
		}
	}
}

func holdsTables(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	return t.Kind() == reflect.Struct && !t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}
