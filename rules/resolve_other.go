//go:build !amd64

package rules

func (t *Table) resolve(queries []Query) { t.resolvePortably(queries) }
