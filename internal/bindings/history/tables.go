package history

import (
	"fmt"
	"maps"
	"slices"

	"softwired/rules"
)

// cachedTables is enough for a time that is near two changes of the rules, and one more.
const cachedTables = 4

// A tableCache has the tables of the versions of the domains that were last asked about, by their stamps.
type tableCache struct {
	tables map[int64]*rules.Table
	order  []int64 // from the one that was used longest ago
}

func (c *tableCache) use(from int64, t *rules.Table) {
	if c.tables == nil {
		c.tables = map[int64]*rules.Table{}
	}
	c.tables[from] = t
	c.order = append(slices.DeleteFunc(c.order, func(other int64) bool { return other == from }), from)
	c.order = c.order[max(len(c.order)-cachedTables, 0):]
	maps.DeleteFunc(c.tables, func(from int64, _ *rules.Table) bool { return !slices.Contains(c.order, from) })
}

// An unbuiltTable is the error of a query that needs a table which is not in the cache.
type unbuiltTable struct {
	from, fileVersion int64
	value             []byte
}

func (*unbuiltTable) Error() string { return "a table must be built" }

func (u *unbuiltTable) build() (*rules.Table, error) {
	domains, err := decodeDomains(u.value, u.fileVersion)
	if err != nil {
		return nil, fmt.Errorf("the history is damaged: %w; move history.db away", err)
	}
	return rules.Build(domains)
}
