package history

import (
	"fmt"

	"softwired/rules"
)

// cachedTables is enough for a time that is near two changes of the rules, and one more.
const cachedTables = 4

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
