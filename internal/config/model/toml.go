package model

import (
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
	for _, key := range KeysOf(table.Type()) {
		switch value := table.Field(key.Field); {
		case value.IsZero():
		case key.HoldsTables:
			inner = append(inner, key)
		default:
			_ = encoder.Encode(map[string]any{key.Name: value.Interface()}) // numbers and text cannot fail
		}
	}
	for _, key := range inner {
		name := strings.TrimPrefix(path+"."+key.Name, ".")
		value := reflect.Indirect(table.Field(key.Field))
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
