package config

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
)

// The TOML library takes four times as long over a key and its value as over an item of a list, and a large
// config is nearly all rules or bindings. So a run of those that are plainly written is given to it as one list:
//
//	[[domain.rule]]                        [[domain.rule]]
//	ipv4_prefix = "192.0.2.0/24"           RANDOMKEY = [
//	ea_length = 16                 ==>     "192.0.2.0/24",
//	[[domain.rule]]                        16,
//	ipv4_prefix = "198.18.0.0/24"          "198.18.0.0/24",
//	ea_length = 12                         12,
//	                                       ]
//
// The keys are put back afterwards. The library still reads every value, and if anything is amiss, it gets
// the text as it was written.

// batchedLists are the lists, within a domain, whose tables are gathered.
var batchedLists = map[string]string{"[[domain.rule]]": "rule", "[[domain.binding]]": "binding"}

// A batch is the keys of each table of one run.
type batch [][]string

// A batcher rewrites a text.
type batcher struct {
	out     strings.Builder
	marker  string // the key of each batch's list; it is random, so that no file has it
	batches []batch
	open    string // the header of the batch that is being written, if one is
}

// parseInBatches is parseWhole, but faster. It reports false for a text that parseWhole must read.
func parseInBatches(text string) (map[string]any, bool) {
	b := &batcher{marker: rand.Text()}
	b.rewrite(text)
	if len(b.batches) == 0 {
		return nil, false
	}
	values, err := parseWhole(b.out.String())
	if err != nil {
		return nil, false
	}
	return values, b.restore(values)
}

func (b *batcher) rewrite(text string) {
	b.out.Grow(len(text))
	var table plainTable
	for text != "" {
		line, rest := cutLine(text)
		header := strings.Trim(line, " \t\n")
		if batchedLists[header] != "" {
			if after, isPlain := table.read(rest); isPlain {
				b.add(header, &table)
				text = after
				continue
			}
		}
		b.endBatch()
		b.out.WriteString(line)
		text = rest
	}
	b.endBatch()
}

func (b *batcher) add(header string, table *plainTable) {
	if b.open != header {
		b.endBatch()
		fmt.Fprintf(&b.out, "%s\n%s = [%d,\n", header, b.marker, len(b.batches))
		b.open = header
		b.batches = append(b.batches, nil)
	}
	b.out.Write(table.items)
	tables := &b.batches[len(b.batches)-1]
	if n := len(*tables); n > 0 && slices.Equal((*tables)[n-1], table.keys) {
		*tables = append(*tables, (*tables)[n-1])
	} else {
		*tables = append(*tables, slices.Clone(table.keys))
	}
}

func (b *batcher) endBatch() {
	if b.open != "" {
		b.out.WriteString("]\n")
		b.open = ""
	}
}

// restore turns each batch back into its tables. It reports whether all were found, which they are not if
// one was, for example, inside a string of many lines.
func (b *batcher) restore(values map[string]any) bool {
	missing := len(b.batches)
	domains, _ := values["domain"].([]map[string]any)
	for _, domain := range domains {
		for _, name := range batchedLists {
			list, isList := domain[name].([]map[string]any)
			if !isList {
				continue
			}
			var restored []map[string]any
			for _, table := range list {
				items, isBatch := table[b.marker].([]any)
				if !isBatch || len(table) > 1 {
					restored = append(restored, table)
					continue
				}
				restored = b.batches[items[0].(int64)].appendTables(restored, items[1:])
				missing--
			}
			domain[name] = restored
		}
	}
	return missing == 0
}

func (b batch) appendTables(tables []map[string]any, items []any) []map[string]any {
	tables = slices.Grow(tables, len(b))
	for _, keys := range b {
		table := make(map[string]any, len(keys))
		for i, key := range keys {
			table[key] = items[i]
		}
		items = items[len(keys):]
		tables = append(tables, table)
	}
	return tables
}

// A plainTable has only lines such as key = 16 and key = "text", comments and blank lines.
type plainTable struct {
	keys  []string
	items []byte // its values and comments, as the inside of a list
}

// read reads the lines after a header, and returns the text from the next header on.
func (t *plainTable) read(text string) (after string, isPlain bool) {
	t.keys = t.keys[:0]
	t.items = t.items[:0]
	for text != "" {
		line, rest := cutLine(text)
		line = strings.Trim(line, " \t\n")
		if strings.HasPrefix(line, "[") {
			break
		}
		if !t.readLine(line) {
			return "", false
		}
		text = rest
	}
	return text, true
}

func (t *plainTable) readLine(line string) (isPlain bool) {
	if line != "" && line[0] != '#' {
		key, rest := cutWord(line)
		rest, hasValue := strings.CutPrefix(strings.TrimLeft(rest, " \t"), "=")
		value, rest := cutValue(strings.TrimLeft(rest, " \t"))
		if key == "" || !hasValue || value == "" || slices.Contains(t.keys, key) {
			return false
		}
		t.keys = append(t.keys, key)
		t.items = append(t.items, value...)
		t.items = append(t.items, ',')
		line = strings.TrimLeft(rest, " \t")
	}
	if line == "" {
		return true
	}
	t.items = append(t.items, line...)
	t.items = append(t.items, '\n')
	return line[0] == '#'
}

func cutLine(text string) (line, rest string) {
	if end := strings.IndexByte(text, '\n'); end >= 0 {
		return text[:end+1], text[end+1:]
	}
	return text, ""
}

// cutWord cuts off small letters, digits and underscores.
func cutWord(text string) (word, rest string) {
	end := strings.IndexFunc(text, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '_'
	})
	if end < 0 {
		return text, ""
	}
	return text[:end], text[end:]
}

// cutValue cuts off a word, or text in quotes that has no escapes.
func cutValue(text string) (value, rest string) {
	if text == "" || text[0] != '"' && text[0] != '\'' {
		return cutWord(text)
	}
	end := 2 + strings.IndexByte(text[1:], text[0])
	if end < 2 || strings.Contains(text[:end], `\`) {
		return "", text
	}
	return text[:end], text[end:]
}
