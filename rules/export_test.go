package rules

var ResolvePortably = (*Table).resolvePortably

// Size returns the bytes of a table's large parts.
func Size(t *Table) int { return 32*len(t.slots) + 8*len(t.trie.nodes) }
