package fast

import (
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// columns are the fields of a chunk. They hold no pointer, and so start on a cache line.
type columns struct {
	// A lane's place is its first IP header. It moves on by 8 bytes if that is followed by an extension header, so that
	// all that comes after is at the same offset in each lane.
	places lanes.Places
	room   lanes.Column // from there to the frame's end

	// The packet as the internet sees it. A translated one gets its IPv4 header here once its source is known.
	ip4        header4
	ip6        header6
	packet     summary
	checksumAt lanes.Column
	ports      lanes.Column // the source's is the top half; an echo's identifier stands for both

	// The header on the access network.
	outer4 header4
	outer6 header6
	tunnel summary

	lookups rules.Lookups
	via     lanes.Rows[fib.Words[lanes.Column]]
	account lanes.Column
	filter  lanes.Column

	// For sending. Each carrier changes one word behind the new header: a checksum, or a time to live.
	leaving        lanes.Places
	size           lanes.Column
	head           [2]lanes.Column // the first words of the IP header, in the processor's order
	patch, patchAt lanes.Column    // the word in the processor's order, and its offset from the place

	id, offset, end lanes.Column // of a fragment
	senderPath      lanes.Column // of a hairpin

	scratch lanes.Quad
	spare   [320]byte // the place of any lane that has no frame, or must not be written to
}

// sparePlace has room on both sides.
func (c *columns) sparePlace() uintptr { return uintptr(unsafe.Pointer(&c.spare[128])) }

// A header4 is the words of an IPv4 header. With those after it, they make eight.
type header4 struct {
	first     lanes.Column // | 4: version | 4: header length | 8: TOS | 16: total length |
	second    lanes.Column // | 16: identification | 3: flags | 13: offset |
	third     lanes.Column // | 8: TTL | 8: protocol | 16: checksum |
	src, dst  lanes.Column
	transport transportWords
	_         lanes.Column
}

// A header6 is the same for IPv6.
type header6 struct {
	first     lanes.Column // | 4: version | 8: traffic class | 20: flow label |
	second    lanes.Column // | 16: payload length | 8: next header | 8: hop limit |
	src, dst  lanes.Quad
	transport transportWords
	_         [2]lanes.Column
}

// transportWords are the first two after an IP header.
type transportWords = [2]lanes.Column

// A summary is what the headers of both families say.
type summary struct{ length, payload, proto, tos lanes.Column }

var _ [unsafe.Sizeof(lanes.Row{})]byte = [unsafe.Sizeof(fib.Words[uint32]{})]byte{}

// The loops use these most.
const (
	fragmentBits = header.FlagMF | header.OffsetMask
	extensionLen = header.FragmentLen // of that header, and of the one that holds an encapsulation limit
)
