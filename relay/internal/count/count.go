// Package count holds one worker's counters. Every frame that it receives ends in exactly one.
package count

import (
	"softwired/pktio"
	"softwired/relay/internal/verdict"
)

// Counters are one worker's. The fragment store counts the frames that are held.
type Counters struct {
	Received, Forwarded, Consumed uint64
	Dropped                       [verdict.Count]uint64
	Accounts                      []Account
	RuleDrops                     [1 + Rules]uint64 // by account
	DomainDrops                   []Drops
	WrongSide                     [pktio.Access + 1]uint64 // frames that came on a side, and were meant for the other

	// Outcomes has the verdict on each frame of the burst that no burst loop forwarded.
	Outcomes [pktio.MaxBurst]verdict.Verdict

	names *AccountNames
}

// An Account is the traffic of one rule, or of the rest of a domain.
type Account struct{ Down, Up Traffic }

// Drops fill whole cache lines, and so share none with another worker's.
type Drops struct {
	ByVerdict [verdict.Count]uint64
	_         [-(8 * int(verdict.Count)) & 63]byte
}

// Traffic is what was forwarded in one direction.
type Traffic struct{ Packets, Bytes uint64 }

// Add counts packets that had this many bytes in all.
func (t *Traffic) Add(packets, bytes int) {
	t.Packets += uint64(packets)
	t.Bytes += uint64(bytes)
}

// Add adds in another account.
func (a *Account) Add(o *Account) {
	a.Down = Traffic{a.Down.Packets + o.Down.Packets, a.Down.Bytes + o.Down.Bytes}
	a.Up = Traffic{a.Up.Packets + o.Up.Packets, a.Up.Bytes + o.Up.Bytes}
}

// Count counts the frames that one packet was made of. If it was forwarded, this many bytes left.
func (t *Counters) Count(v verdict.Verdict, account int, down bool, frames, bytes int) {
	switch {
	case v == verdict.Forwarded && down:
		t.Forwarded += uint64(frames)
		t.Accounts[account].Down.Add(frames, bytes)
	case v == verdict.Forwarded:
		t.Forwarded += uint64(frames)
		t.Accounts[account].Up.Add(frames, bytes)
	case v == verdict.Consumed:
		t.Consumed += uint64(frames)
	case v != verdict.Held:
		t.Drop(v, account, frames)
	}
}

// Drop counts frames that were dropped.
func (t *Counters) Drop(v verdict.Verdict, account, frames int) {
	t.Dropped[v] += uint64(frames)
	if account == 0 {
		return
	}
	t.DomainDrops[t.names.domainOf(account)].ByVerdict[v] += uint64(frames)
	if account < firstDomain {
		t.RuleDrops[account] += uint64(frames)
	}
}

// UseNames moves the counters to the accounts that b names. It returns the new account for each old one, or nil
// if the names are the ones before. Only a change makes it allocate.
func (t *Counters) UseNames(b *AccountNames) (moved []int) {
	if b == t.names {
		return nil
	}
	old := *t
	t.names = b
	t.Accounts = make([]Account, OfDomain(len(b.Domains)))
	t.DomainDrops = make([]Drops, len(b.Domains))
	clear(t.RuleDrops[:])
	if old.names == nil {
		return nil
	}
	moved = old.names.moves(b)
	for from, to := range moved {
		t.Accounts[to].Add(&old.Accounts[from])
		switch {
		case to == 0:
		case from >= firstDomain:
			t.DomainDrops[to-firstDomain] = old.DomainDrops[from-firstDomain]
		case to < firstDomain:
			t.RuleDrops[to] = old.RuleDrops[from]
		}
	}
	return moved
}

// AddOne counts a packet, unless it has no bytes, and returns how many it counted.
func (t *Traffic) AddOne(bytes int) int {
	packets := min(bytes, 1)
	t.Add(packets, bytes)
	return packets
}
