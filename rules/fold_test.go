package rules_test

import "testing"

func BenchmarkFoldID(b *testing.B) {
	table := tableOf(b, mapT(mapRule("192.0.2.0/24", "2001:db8::/40", 16)))

	for id := uint16(0); b.Loop(); id++ {
		table.FoldID(0xc0000212, 1232, id)
	}
}
