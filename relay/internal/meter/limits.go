package meter

import (
	"math/bits"
	"net/netip"
	"slices"

	"softwired/rules"
)

const limitShards = 256

// Limits are the rates of single subscribers, each known by a prefix on the access network. They never change.
// A change copies only the shards that it touches, so it costs little however many there are. nil has none.
type Limits struct {
	shards  [limitShards][]Subscriber // each is a hash table with a free slot, or nil
	lengths []prefixLength            // that are in use, the longest first
}

type prefixLength struct {
	bits, count int // an IPv4 prefix has 96 more bits
	mask        rules.Addr
}

func lengthOf(p netip.Prefix) prefixLength {
	open := p.Addr().BitLen() - p.Bits()
	return prefixLength{bits: 128 - open, mask: rules.Addr{Hi: ^uint64(0) << max(open-64, 0), Lo: ^uint64(0) << open}}
}

func (l *prefixLength) key(a rules.Addr) uint64 {
	return hash(rules.Addr{Hi: a.Hi & l.mask.Hi, Lo: a.Lo & l.mask.Lo}) + uint64(l.bits)*rules.HashFactor
}

func shardOf(key uint64) uint64 { return key >> 32 % limitShards }

// slotOf returns the slot of a shard that has a key, or the free one where it would go.
func slotOf(shard []Subscriber, key uint64) *Subscriber {
	for i := key; ; i++ {
		if s := &shard[i&uint64(len(shard)-1)]; s.key == key || s.rate == 0 {
			return s
		}
	}
}

// find returns the limit with the longest prefix that holds a, or one with no rate.
func (l *Limits) find(a rules.Addr) Subscriber {
	for i := range l.lengths {
		key := l.lengths[i].key(a)
		if shard := l.shards[shardOf(key)]; shard != nil {
			if s := slotOf(shard, key); s.rate != 0 {
				return *s
			}
		}
	}
	return Subscriber{}
}

// With returns the limits with some changed to so many bits a second, or with 0, removed.
func (l *Limits) With(changes map[netip.Prefix]uint64) *Limits {
	next := &Limits{}
	if l != nil {
		next.shards = l.shards
		next.lengths = slices.Clone(l.lengths)
	}
	touched := map[uint64]map[uint64]Rate{}
	for p, bitsPerSecond := range changes {
		length := next.length(p)
		key := length.key(rules.AddrFrom(p.Addr()))
		shard := shardOf(key)
		if touched[shard] == nil {
			touched[shard] = unpack(next.shards[shard])
		}
		rates := touched[shard]
		before := len(rates)
		rates[key] = NewRate(bitsPerSecond)
		if bitsPerSecond == 0 {
			delete(rates, key)
		}
		length.count += len(rates) - before
	}
	for shard, rates := range touched {
		next.shards[shard] = pack(rates)
	}
	next.lengths = slices.DeleteFunc(next.lengths, func(l prefixLength) bool { return l.count == 0 })
	slices.SortFunc(next.lengths, func(a, b prefixLength) int { return b.bits - a.bits })
	if len(next.lengths) == 0 {
		return nil
	}
	return next
}

// length finds or adds that of p.
func (l *Limits) length(p netip.Prefix) *prefixLength {
	wanted := lengthOf(p)
	for i := range l.lengths {
		if l.lengths[i].bits == wanted.bits {
			return &l.lengths[i]
		}
	}
	l.lengths = append(l.lengths, wanted)
	return &l.lengths[len(l.lengths)-1]
}

func unpack(shard []Subscriber) map[uint64]Rate {
	rates := make(map[uint64]Rate, len(shard)/2)
	for _, s := range shard {
		if s.rate != 0 {
			rates[s.key] = s.rate
		}
	}
	return rates
}

func pack(rates map[uint64]Rate) []Subscriber {
	if len(rates) == 0 {
		return nil
	}
	shard := make([]Subscriber, 2<<bits.Len(uint(len(rates))))
	for key, rate := range rates {
		*slotOf(shard, key) = Subscriber{key, rate}
	}
	return shard
}
