package model

import (
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A Key is one field of one of this package's structs. Whatever needs a list of keys gets it from here.
type Key struct {
	Name    string
	Restart bool // a running relay cannot change it

	field int
}

// keysByType saves reading the tags again for each of 100,000 rules.
var keysByType sync.Map

func keysOf(table reflect.Type) []Key {
	if known, ok := keysByType.Load(table); ok {
		return known.([]Key)
	}
	var keys []Key
	for i := range table.NumField() {
		tag := table.Field(i).Tag
		name, _, _ := strings.Cut(tag.Get("json"), ",")
		keys = append(keys, Key{Name: name, Restart: tag.Get("restart") != "", field: i})
	}
	keysByType.Store(table, keys)
	return keys
}

// Names returns the names of a table's keys.
func Names[T any]() (names []string) {
	for _, key := range keysOf(reflect.TypeFor[T]()) {
		names = append(names, key.Name)
	}
	return names
}

// FirstOther returns a key that the table has and that is not among known, or "".
func FirstOther[T any](table *T, known []string) string {
	fields := reflect.ValueOf(table).Elem()
	for _, key := range keysOf(fields.Type()) {
		if !fields.Field(key.field).IsZero() && !slices.Contains(known, key.Name) {
			return key.Name
		}
	}
	return ""
}

// Differing returns the keys that have another value in b than in a, in the order of their names.
func Differing[T any](a, b *T) (keys []Key) {
	before := reflect.ValueOf(a).Elem()
	after := reflect.ValueOf(b).Elem()
	for _, key := range keysOf(before.Type()) {
		if !reflect.DeepEqual(before.Field(key.field).Interface(), after.Field(key.field).Interface()) {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(x, y Key) int { return strings.Compare(x.Name, y.Name) })
	return keys
}

// RestartKeys returns the keys that differ within the tables that only a restart can change, each with its
// table, as in "[dpdk] lcores".
func RestartKeys(a, b *Config) (names []string) {
	before := reflect.ValueOf(a).Elem()
	after := reflect.ValueOf(b).Elem()
	for _, table := range keysOf(before.Type()) {
		if !table.Restart {
			continue
		}
		was := tableOrEmpty(before.Field(table.field))
		is := tableOrEmpty(after.Field(table.field))
		for _, key := range keysOf(was.Type()) {
			if !reflect.DeepEqual(was.Field(key.field).Interface(), is.Field(key.field).Interface()) {
				names = append(names, "["+table.Name+"] "+key.Name)
			}
		}
	}
	return names
}

func tableOrEmpty(table reflect.Value) reflect.Value {
	if table.Kind() == reflect.Pointer && table.IsNil() {
		return reflect.Zero(table.Type().Elem())
	}
	return reflect.Indirect(table)
}
