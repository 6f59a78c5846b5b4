package rules_test

import (
	"testing"

	"softwired/rules"
)

func BenchmarkFoldID(b *testing.B) {
	table := tableOf(b, mapT(mapRule("192.0.2.0/24", "2001:db8::/40", 16)))
	queries := []rules.Query{{IP: 0xc0000212, Port: 1232}}
	table.Resolve(queries)
	for id := uint16(0); b.Loop(); id++ {
		table.FoldID(&queries[0], id)
	}
}
