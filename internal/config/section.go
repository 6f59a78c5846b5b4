package config

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"softwired/internal/config/model"
)

// A section is one table, as the TOML library returns it. Its getters read one key each. They return the
// zero value or nil for a key that is absent or at fault.
type section struct {
	place
	values map[string]any
}

func (s section) has(key string) bool { return s.values[key] != nil }

// unknown returns a key that is not among known, or "". The same file always gets the same one.
func (s section) unknown(known []string) string {
	isUnknown := func(key string) bool { return !slices.Contains(known, key) }
	for key := range s.values {
		if isUnknown(key) {
			keys := slices.Sorted(maps.Keys(s.values))
			return keys[slices.IndexFunc(keys, isUnknown)]
		}
	}
	return ""
}

func (s section) allow(known []string) {
	if key := s.unknown(known); key != "" {
		s.fail(key, "unknown key %q; %s", key, suggest(key, known))
	}
}

func (s section) table(key string) section {
	inner := section{place: s.inTable(key)}
	inner.values, _ = s.values[key].(map[string]any)
	if s.has(key) && inner.values == nil {
		s.fail(key, "%s must be a table; write [%s] above its keys", key, withoutIndexes(inner.id))
	}
	return inner
}

// optional decodes a table that may be absent.
func optional[T any](s section, decode func(section) T) *T {
	if s.values == nil {
		return nil
	}
	return new(decode(s))
}

// tables decodes each table of a list. It lets go of each one's values after that, which saves memory.
func tables[T any](s section, key string, decode func(section) T) []T {
	list := s.inList(key)
	items, isList := s.values[key].([]map[string]any)
	if inline, isInline := s.values[key].([]any); isInline {
		for i, item := range inline {
			values, isTable := item.(map[string]any)
			if !isTable {
				s.fail(key, "%s must be a table; write %s above its keys", key, list.item(i).numbered().title)
			}
			items = append(items, values)
		}
	} else if s.has(key) && !isList {
		s.fail(key, "%s must be a list of tables; write [[%s]], with double brackets, above each",
			key, withoutIndexes(list.id))
	}
	all := slices.Grow([]T(nil), len(items))
	for i := range items {
		all = append(all, decode(section{list.item(i), items[i]}))
		items[i] = nil
	}
	return all
}

// get returns the value of key, and whether it has one of the right type.
func get[T any](s section, key, want string) (T, bool) {
	value, ok := s.values[key].(T)
	if !ok && s.has(key) {
		s.fail(key, "%s is %s; write %s", key, show(s.values[key]), want)
	}
	return value, ok
}

func show(value any) string {
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("the text %.60q", v)
	case int64, float64, bool:
		return fmt.Sprint(v)
	case map[string]any, []map[string]any:
		return "a table"
	case []any:
		return "a list"
	}
	return "a date"
}

func (s section) text(key string) string {
	text, _ := get[string](s, key, `text in "quotes"`)
	return strings.TrimSpace(text)
}

// nonEmpty is text for a key that has no use for empty text, which would look as if the key were absent.
func (s section) nonEmpty(key string) string {
	text := s.text(key)
	if text == "" && s.has(key) {
		s.fail(key, "%s is empty; give it a value, or remove the key", key)
	}
	return text
}

// described is nonEmpty for a key whose message says what a good value looks like.
func (s section) described(key, want string) string {
	return parsed(s, key, want, func(text string) (string, error) {
		if text == "" {
			return "", errors.New("it is empty")
		}
		return text, nil
	})
}

// word returns one of a few fixed words, such as a mode, in small letters.
func (s section) word(key string) string { return strings.ToLower(s.nonEmpty(key)) }

func (s section) flag(key string) *bool {
	if on, ok := get[bool](s, key, "true or false, without quotes"); ok {
		return new(on)
	}
	return nil
}

func (s section) number(key string) *int {
	if n, ok := get[int64](s, key, "a whole number, without quotes"); ok {
		return new(toInt(n))
	}
	return nil
}

// toInt keeps a huge number huge on a 32-bit machine, so that it is refused as out of range.
func toInt(n int64) int { return int(min(max(n, math.MinInt), math.MaxInt)) }

// duration takes seconds, or text such as "90m" or "180d".
func (s section) duration(key string) *model.Duration {
	if seconds, isNumber := s.values[key].(int64); isNumber {
		return new(model.Duration(time.Duration(min(max(seconds, -1), math.MaxInt32)) * time.Second))
	}
	if !s.has(key) {
		return nil
	}
	return new(parsed(s, key, `a time with its unit, such as "90m", "12h" or "180d"`, unmarshal[model.Duration]))
}

func list[From, To any](s section, key, example string, convert func(From) To) (all []To) {
	if !s.has(key) {
		return nil
	}
	items, _ := get[[]any](s, key, "a list, such as "+example)
	for _, item := range items {
		value, ok := item.(From)
		if !ok {
			s.fail(key, "%s has %s in it; write a list such as %s", key, show(item), example)
			return nil
		}
		all = append(all, convert(value))
	}
	return all
}

func (s section) strings(key string) []string {
	return list(s, key, `["a", "b"]`, func(text string) string { return text })
}

func (s section) isEmptyList(key string) bool {
	items, isList := s.values[key].([]any)
	return isList && len(items) == 0
}

// oneOrMore returns the text of key, or those in its list.
func (s section) oneOrMore(key string) []string {
	if text, isText := s.values[key].(string); isText {
		return []string{strings.TrimSpace(text)}
	}
	if s.isEmptyList(key) {
		s.fail(key, "%s is empty; put something in the list, or remove the key", key)
	}
	return list(s, key, `["a", "b"]`, strings.TrimSpace)
}

// words is oneOrMore for a key that takes numbers too.
func (s section) words(key string) (all []string) {
	items, isList := s.values[key].([]any)
	if !isList && s.has(key) {
		items = []any{s.values[key]}
	}
	if s.isEmptyList(key) {
		s.fail(key, "%s is empty, which could mean all or none; put something in the list, or remove the key", key)
	}
	for _, item := range items {
		all = append(all, strings.TrimSpace(fmt.Sprint(item)))
	}
	return all
}

// parsed returns what parse makes of the text of key. want says what a good value looks like.
func parsed[T any](s section, key, want string, parse func(string) (T, error)) (value T) {
	switch text := s.values[key].(type) {
	case nil:
	case string:
		return parseText(s, key, strings.TrimSpace(text), want, parse)
	default:
		s.fail(key, "%s is %s; write %s, in quotes", key, show(text), want)
	}
	return value
}

// parseEach is parsed for the texts of a list.
func parseEach[T any](s section, key string, texts []string, want string, parse func(string) (T, error)) (all []T) {
	for _, text := range texts {
		all = append(all, parseText(s, key, text, want, parse))
	}
	return all
}

func parseText[T any](s section, key, text, want string, parse func(string) (T, error)) T {
	value, err := parse(text)
	if err != nil {
		s.unreadable(key, text, want)
	}
	return value
}

// unmarshal parses one of the model's own types.
func unmarshal[T any](text string) (value T, err error) {
	err = any(&value).(encoding.TextUnmarshaler).UnmarshalText([]byte(text))
	return value, err
}
