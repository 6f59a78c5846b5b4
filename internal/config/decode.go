package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"unicode"

	"github.com/BurntSushi/toml"
	"github.com/agnivade/levenshtein"

	"softwired/internal/config/model"
	"softwired/rules"
)

// Decode turns TOML into a model, by the types and tags of its fields. It refuses unknown keys and values that cannot
// be read, and leaves what the values mean to Validate.
func Decode(text string) (*model.Config, error) {
	values, err := parseTOML(text)
	if err != nil {
		return nil, err
	}
	m := &model.Config{}
	top := decoder{place: topPlace()}
	top.table(values, reflect.ValueOf(m).Elem())
	return m, top.err()
}

// parseTOML returns the tables and values of a text that is within the limits.
func parseTOML(text string) (values map[string]any, err error) {
	if err := scan(text, func(Statement) {}); err != nil {
		return nil, err
	}
	_, err = toml.Decode(text, &values)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, fmt.Errorf(`line %d: %s; write key = value, with text and addresses in "quotes"`,
			syntax.Position.Line, printable(syntax.Message))
	}
	return values, err
}

// printable keeps what a message quotes from the file short, and off the terminal's controls.
func printable(message string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, fmt.Sprintf("%.300s", message))
}

// A decoder fills in one table of the model.
type decoder struct {
	place
	mode *modeKeys // of the domain that the table is in
}

func (d decoder) table(values map[string]any, table reflect.Value) {
	d = d.admit(values, table.Type())
	for _, key := range model.KeysOf(table.Type()) {
		if value := values[key.Name]; value != nil && d.err() == nil {
			d.value(key, value, table.Field(key.Field))
		}
	}
}

// admit refuses a key that a table cannot have. That comes first, since the value of such a key is often wrong too,
// and that would say less. It returns the decoder with what the table says of itself.
func (d decoder) admit(values map[string]any, table reflect.Type) decoder {
	text := func(key string) string {
		text, _ := values[key].(string)
		return strings.TrimSpace(text)
	}
	if table == reflect.TypeFor[model.Rule]() || table == reflect.TypeFor[model.Binding]() {
		d.refuseKey(firstUnknown(values, d.mode.member), d.mode, memberKeys)
		return d
	}
	known := model.NamesOf(table)
	if strings.HasPrefix(d.id, "port.") {
		known = known[2:] // a port's name stands for its name and carries
	} else if d.nth > 0 {
		d.place = d.named(d.id, text("name"))
	}
	isDomain := table == reflect.TypeFor[model.Domain]()
	if key := firstUnknown(values, known); key != "" && (!isDomain || values["mode"] == nil) {
		d.fail(key, "unknown key %q; %s", key, suggest(key, known))
	}
	if isDomain {
		d.mode = d.keysOfMode(rules.Mode(strings.ToLower(text("mode"))))
		if d.mode != nil {
			d.refuseKey(firstUnknown(values, domainKeys(d.mode)), d.mode, domainKeys)
		}
	}
	return d
}

// firstUnknown returns a key that is not among known, or "". The same file always gets the same one.
func firstUnknown(values map[string]any, known []string) (first string) {
	for key := range values {
		if !slices.Contains(known, key) && (first == "" || key < first) {
			first = cmp.Or(key, `""`)
		}
	}
	return first
}

// suggest says what may have been meant by word.
func suggest(word string, known []string) string {
	word = strings.ToLower(word)
	distance := func(key string) int { return levenshtein.ComputeDistance(word, key) }
	best := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
	if distance(best) <= max(2, len(best)/3) {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of " + strings.Join(known, ", ")
}

func (d decoder) value(key model.Key, value any, field reflect.Value) {
	switch {
	case field.Kind() == reflect.Pointer:
		field.Set(reflect.New(field.Type().Elem()))
		d.value(key, value, field.Elem())
	case field.Kind() == reflect.Slice && key.HoldsTables:
		d.tables(key.Name, value, field)
	case field.Kind() == reflect.Slice:
		d.list(key, value, field)
	case key.HoldsTables:
		inner := decoder{d.inTable(key.Name), d.mode}
		values, isTable := value.(map[string]any)
		if !isTable {
			d.fail(key.Name, "%s must be a table; write [%s] above its keys", key.Name, withoutIndexes(inner.id))
		}
		inner.table(values, field)
	case field.Kind() == reflect.Bool:
		field.SetBool(expect[bool](d, key.Name, value, "true or false, without quotes"))
	case field.Kind() == reflect.Int:
		// A huge number stays huge on a 32-bit machine, so that it is refused as out of range.
		n := expect[int64](d, key.Name, value, "a whole number, without quotes")
		field.SetInt(min(max(n, math.MinInt), math.MaxInt))
	default:
		d.text(key, value, field)
	}
}

// tables decodes a list of them. It lets go of each one's values after that, which saves memory.
func (d decoder) tables(key string, value any, field reflect.Value) {
	list := d.inList(key)
	items, isList := value.([]map[string]any)
	if inline, isInline := value.([]any); isInline {
		isList = true
		for _, item := range inline {
			values, isTable := item.(map[string]any)
			items = append(items, values)
			isList = isList && isTable
		}
	}
	if !isList {
		d.fail(key, "%s must be a list of tables; write [[%s]], with double brackets, above each",
			key, withoutIndexes(list.id))
	}
	field.Grow(len(items))
	field.SetLen(len(items))
	for i := range items {
		decoder{list.item(i), d.mode}.table(items[i], field.Index(i))
		items[i] = nil
	}
}

// list decodes a list of values. One value alone stands for a list of it.
func (d decoder) list(key model.Key, value any, field reflect.Value) {
	items, isList := value.([]any)
	text, _ := value.(string)
	switch {
	case field.Type() == reflect.TypeFor[model.Cores]() && strings.EqualFold(strings.TrimSpace(text), "auto"):
		field.Set(reflect.ValueOf(model.AutoCores))
		return
	case !isList:
		items = []any{value}
	case len(items) == 0 && key.Filled:
		field.Set(reflect.MakeSlice(field.Type(), 0, 0)) // for Validate to refuse
	}
	field.Grow(len(items))
	field.SetLen(len(items))
	for i, item := range items {
		d.value(key, item, field.Index(i))
	}
}

func (d decoder) text(key model.Key, value any, field reflect.Value) {
	f := forms[cmp.Or(key.Form, field.Type().String())]
	if d.mode != nil && d.mode.mode == rules.SIIT && strings.HasSuffix(key.Name, "_prefix") {
		f = forms["network"] // a mapping may be of one address, with no length (RFC 7757, 3.2)
	}
	if n, isNumber := value.(int64); isNumber && f.number != "" {
		value = fmt.Sprintf(f.number, n)
	}
	text, isText := value.(string)
	if !isText {
		d.fail(key.Name, "%s is %s; write %s, in quotes", key.Name, show(value), f.want)
		return
	}
	text = strings.TrimSpace(text)
	parsed, err := f.parse(text)
	if err != nil {
		d.unreadable(key.Name, text, f.want)
		return
	}
	field.Set(reflect.ValueOf(parsed).Convert(field.Type()))
}

// expect returns a value if it has the right type.
func expect[T any](d decoder, key string, value any, want string) T {
	typed, ok := value.(T)
	if !ok {
		d.fail(key, "%s is %s; write %s", key, show(value), want)
	}
	return typed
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
