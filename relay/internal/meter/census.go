package meter

import (
	"math/bits"
	"sync/atomic"

	"softwired/internal/sys/hugepages"
	"softwired/pktio"
	"softwired/rules"
)

const (
	// goodLevel gives a subscriber 384 bits. If it uses half of its ports, its count is then off by 4% on average.
	goodLevel = 7
	// wordsPerWorker is 48 MiB, which is enough for a million subscribers at that level.
	wordsPerWorker = 48 << 20 / 8
	mostWords      = 1<<32/64 - 1
)

// A Census has a bit for each port of each IPv4 address, which is set once a subscriber has sent from that port.
// All workers share it, and write only the first time. Where that would take too much memory, an address's ports
// are cut into groups of 2^shift, and only three of each group have a bit. Every relay picks the same three.
type Census struct {
	directory []block // a hash table with a free slot
	words     []atomic.Uint64
}

// A block is the part of a census for some addresses of one /24. Their bits are end to end.
type block struct {
	first, start uint32 // the address, and its first bit
	addresses    uint16 // 0 in a free slot
	shift, kept  uint8
	bits         uint32 // of each address
}

// A Counted is a run of addresses whose ports are to be counted. No two are in the same /24.
type Counted struct {
	First, Last uint32
	PSIDLength  int // the longest that any of their subscribers has
}

// blockFor returns the block that gives each subscriber 2^level groups of ports.
func blockFor(a Counted, level int) block {
	b := block{first: a.First, addresses: uint16(a.Last - a.First + 1), kept: 1}
	if shift := 16 - a.PSIDLength - level; shift >= 2 {
		b.shift = uint8(shift)
		b.kept = 3
	}
	b.bits = (1<<16>>b.shift*uint32(b.kept) + 63) &^ 63
	return b
}

func (b *block) size() int { return int(b.addresses) * int(b.bits/64) }

// place returns which of its group's bits a port has. From b.kept on, it has none.
func (b *block) place(port uint32) uint32 {
	shift := b.shift & 31
	return (port + b.rotation(port>>shift)) & (1<<shift - 1)
}

// rotation differs from group to group, so that no pattern in a NAT's choice of ports skews the sample.
func (b *block) rotation(group uint32) uint32 {
	x := group * 0x9e3779b1
	return (x ^ x>>15) * 0x85ebca6b >> 16
}

func sizeAt(level int, addresses []Counted) (words int) {
	for _, a := range addresses {
		words += new(blockFor(a, level)).size()
	}
	return words
}

// Reset empties the census, and lays it out for some addresses and a number of workers, none of which may be using it.
// It reports whether there was room for a good sample of each subscriber's ports.
func (c *Census) Reset(addresses []Counted, workers int) (isGood bool) {
	// One worker's room is enough for any better level, so that most fleets sample alike.
	level := 16
	for level > goodLevel && sizeAt(level, addresses) > wordsPerWorker {
		level--
	}
	for level > 0 && sizeAt(level, addresses) > min(workers*wordsPerWorker, mostWords) {
		level--
	}
	size := sizeAt(level, addresses)
	c.directory = emptied(c.directory, 2<<bits.Len(uint(max(len(addresses)-1, 0))))
	c.words = emptied(c.words, size+1)
	start := 0
	for _, a := range addresses {
		b := blockFor(a, level)
		b.start = 64 * uint32(start)
		*c.find(a.First) = b
		start += b.size()
	}
	return level >= goodLevel
}

func emptied[T any](list []T, size int) []T {
	if size > cap(list) {
		list = make([]T, size)
		hugepages.Advise(list)
	}
	clear(list[:size]) // even if it is new, so that no worker waits for the kernel to find a page
	return list[:size]
}

// find returns the block of an address's /24, or a free slot. Those come in runs, and so are their own hash.
func (c *Census) find(ip uint32) *block {
	for i := ip >> 8; ; i += ip>>8*0x9e3779b1>>8 | 1 {
		if b := &c.directory[i&uint32(len(c.directory)-1)]; (b.first^ip)>>8 == 0 || b.addresses == 0 {
			return b
		}
	}
}

// A Sighting is a port that may be new to the census.
type Sighting struct {
	bit   uint32
	Query uint32 // its index
}

// Unseen returns the queries whose ports have a bit that is not set yet, in the room that it is given.
func (c *Census) Unseen(queries []rules.Query, room *[pktio.MaxBurst]Sighting) []Sighting {
	// No loop has a branch that depends on the ports, and the one that waits for memory does nothing else.
	n := uint32(0)
	for i := range queries {
		b := c.find(queries[i].IP)
		host := queries[i].IP - b.first
		if host >= uint32(b.addresses) {
			continue
		}
		port := uint32(queries[i].Port)
		place := b.place(port)
		kept := uint32(b.kept)
		room[n%pktio.MaxBurst] = Sighting{b.start + host*b.bits + port>>(b.shift&31)*kept + place, uint32(i)}
		n += (place - kept) >> 31
	}
	var words [pktio.MaxBurst]uint64
	for i, s := range room[:n] {
		words[uint8(i)] = c.words[s.bit/64].Load()
	}
	unseen := uint64(0)
	for i, s := range room[:n] {
		room[unseen%pktio.MaxBurst] = s
		unseen += ^words[uint8(i)] >> (s.bit % 64) & 1
	}
	return room[:unseen]
}

// Note counts a port as used.
func (c *Census) Note(s Sighting) { c.words[s.bit/64].Or(1 << (s.bit % 64)) }

// AppendUsed appends the ports of a counted address whose bits are set. Each of them stands for weight ports.
func (c *Census) AppendUsed(list []uint16, ip uint32) (ports []uint16, weight float64) {
	b := c.find(ip)
	kept := uint32(b.kept)
	words := c.words[(b.start+(ip-b.first)*b.bits)/64:][:b.bits/64]
	for i := range words {
		for word := words[i].Load(); word != 0; word &= word - 1 {
			bit := uint32(64*i + bits.TrailingZeros64(word))
			group := bit / kept
			list = append(list, uint16(group<<b.shift|(bit%kept-b.rotation(group))&(1<<b.shift-1)))
		}
	}
	return list, float64(uint32(1)<<b.shift) / float64(kept)
}
