// Package count holds one worker's counters. Every frame that it receives ends in exactly one.
package count

import (
	"slices"

	"softwired/relay/internal/verdict"
)

// A Tally is one worker's counters. The fragment store counts the frames that are held.
type Tally struct {
	Received, Forwarded, Consumed uint64
	Domains                       []Domain // the first is for frames of no domain
	Dropped                       [verdict.Count]uint64
	names                         []string
}

// A Domain fills whole cache lines, and so shares none with another worker's.
type Domain struct {
	Down, Up Traffic
	Dropped  [verdict.Count]uint64
	_        [-(32 + 8*int(verdict.Count)) & 63]byte
}

// Traffic is what was forwarded in one direction.
type Traffic struct{ Packets, Bytes uint64 }

// Add counts packets that had this many bytes in all.
func (t *Traffic) Add(packets, bytes int) {
	t.Packets += uint64(packets)
	t.Bytes += uint64(bytes)
}

// Count counts the frames that one packet was made of. If it was forwarded, this many bytes left.
func (t *Tally) Count(v verdict.Verdict, domain int, down bool, frames, bytes int) {
	switch {
	case v == verdict.Forwarded && down:
		t.Forwarded += uint64(frames)
		t.Domains[domain].Down.Add(frames, bytes)
	case v == verdict.Forwarded:
		t.Forwarded += uint64(frames)
		t.Domains[domain].Up.Add(frames, bytes)
	case v == verdict.Consumed:
		t.Consumed += uint64(frames)
	case v != verdict.Held:
		t.Drop(v, domain, frames)
	}
}

// Drop counts frames that were dropped.
func (t *Tally) Drop(v verdict.Verdict, domain, frames int) {
	t.Dropped[v] += uint64(frames)
	t.Domains[domain].Dropped[v] += uint64(frames)
}

// Name moves each domain's counters to its place among names, of which the first stands for no domain.
// It returns the new place for each old one, or nil if the list is as it was. Only a change makes it allocate.
func (t *Tally) Name(names []string) (moved []int) {
	old := t.names
	if t.names = names; len(old) > 0 && (&old[0] == &names[0] || slices.Equal(old, names)) {
		return nil
	}
	place := make(map[string]int, len(names))
	for i, name := range names[1:] {
		place[name] = i + 1
	}
	domains, moved := make([]Domain, len(names)), make([]int, len(old))
	for i := 1; i < len(old); i++ {
		moved[i] = place[old[i]]
		domains[moved[i]] = t.Domains[i]
	}
	t.Domains = domains
	return moved
}

// AddOne counts a packet, unless it has no bytes, and returns how many it counted.
func (t *Traffic) AddOne(bytes int) int {
	packets := min(bytes, 1)
	t.Add(packets, bytes)
	return packets
}
