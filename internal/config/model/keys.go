package model

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A Key is one field of one of this package's structs. Whatever needs a list of keys gets it from here.
type Key struct {
	Name    string
	Restart bool // a running relay cannot change it

	Form        string // how its text is read, if its type does not say
	Filled      bool   // an empty list could mean all or none, and is refused
	HoldsTables bool
	Field       int // its index in the struct
}

// keysByType saves reading the tags again for each of 100,000 rules.
var keysByType sync.Map

// KeysOf returns those of a table.
func KeysOf(table reflect.Type) []Key {
	if known, ok := keysByType.Load(table); ok {
		return known.([]Key)
	}
	var keys []Key
	for i := range table.NumField() {
		tag := table.Field(i).Tag
		name, _, _ := strings.Cut(tag.Get("json"), ",")
		keys = append(keys, Key{
			Name: name, Restart: tag.Get("restart") != "", Form: tag.Get("form"), Filled: tag.Get("filled") != "",
			HoldsTables: holdsTables(table.Field(i).Type), Field: i,
		})
	}
	keysByType.Store(table, keys)
	return keys
}

func holdsTables(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	return t.Kind() == reflect.Struct && !t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// NamesOf returns the names of a table's keys.
func NamesOf(table reflect.Type) (names []string) {
	for _, key := range KeysOf(table) {
		names = append(names, key.Name)
	}
	return names
}

// FirstOther returns a key that the table has and that is not among known, or "".
func FirstOther[T any](table *T, known []string) string {
	fields := reflect.ValueOf(table).Elem()
	for _, key := range KeysOf(fields.Type()) {
		if !fields.Field(key.Field).IsZero() && !slices.Contains(known, key.Name) {
			return key.Name
		}
	}
	return ""
}

// FirstEmpty returns a key of the table that must be filled and is an empty list, or whose list has an empty item.
// If there is none, it returns "".
func FirstEmpty[T any](table *T) string {
	fields := reflect.ValueOf(table).Elem()
	for _, key := range KeysOf(fields.Type()) {
		list := fields.Field(key.Field)
		if list.Kind() != reflect.Slice || list.IsNil() || key.HoldsTables {
			continue
		}
		isEmpty := key.Filled && list.Len() == 0
		for _, item := range list.Seq2() {
			isEmpty = isEmpty || item.Kind() == reflect.Struct && item.IsZero()
		}
		if isEmpty {
			return key.Name
		}
	}
	return ""
}

// DropEmptyLists takes the empty lists out of a table and those within it.
func DropEmptyLists(table reflect.Value) {
	for _, key := range KeysOf(table.Type()) {
		switch field := reflect.Indirect(table.Field(key.Field)); {
		case field.Kind() == reflect.Slice && field.Len() == 0:
			field.SetZero()
		case field.Kind() == reflect.Slice && key.HoldsTables:
			for _, item := range field.Seq2() {
				DropEmptyLists(item)
			}
		case field.Kind() == reflect.Struct && key.HoldsTables:
			DropEmptyLists(field)
		}
	}
}

// Differing returns the keys that have another value in b than in a, in the order of their names.
func Differing[T any](a, b *T) (keys []Key) {
	before := reflect.ValueOf(a).Elem()
	after := reflect.ValueOf(b).Elem()
	for _, key := range KeysOf(before.Type()) {
		if !reflect.DeepEqual(before.Field(key.Field).Interface(), after.Field(key.Field).Interface()) {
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
	for _, table := range KeysOf(before.Type()) {
		if !table.Restart {
			continue
		}
		was := tableOrEmpty(before.Field(table.Field))
		is := tableOrEmpty(after.Field(table.Field))
		for _, key := range KeysOf(was.Type()) {
			if !reflect.DeepEqual(was.Field(key.Field).Interface(), is.Field(key.Field).Interface()) {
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

// WithRestartKeys returns a config with all that only a restart can change taken from another. If their links are not
// the same in number, it gets the other's whole.
func WithRestartKeys(m, from *Config) *Config {
	next := withRestartKeys(m, from)
	next.API = withRestartKeys(m.API, from.API)
	next.Ports = Ports{withRestartKeys(m.Ports.Internet, from.Ports.Internet),
		withRestartKeys(m.Ports.Access, from.Ports.Access)}
	next.Links = slices.Clone(from.Links)
	if len(m.Links) == len(from.Links) {
		for i := range m.Links {
			next.Links[i] = *withRestartKeys(&m.Links[i], &from.Links[i])
		}
	}
	return next
}

// WithoutRestartKeys returns the part of a config that a reload can change.
func WithoutRestartKeys(m *Config) *Config {
	return WithRestartKeys(m, &Config{API: &API{}, Ports: Ports{&Link{}, &Link{}}, Links: make([]Link, len(m.Links))})
}

func withRestartKeys[T any](table, from *T) *T {
	if table == nil || from == nil {
		return from
	}
	next := new(*table)
	for _, key := range KeysOf(reflect.TypeFor[T]()) {
		if key.Restart {
			reflect.ValueOf(next).Elem().Field(key.Field).Set(reflect.ValueOf(from).Elem().Field(key.Field))
		}
	}
	return next
}
