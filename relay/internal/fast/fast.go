// Package fast forwards the common packets, a chunk of a burst at a time. The chunk's headers become columns, one
// for each field, and each step is a short loop over those:
//
//	accept → admit → resolve → check → police → track fragments → rewrite → send
//
// A step takes a set of lanes, and returns those that may go on. No frame is written to before the rewriting, so one
// that any step has a doubt about is left as it came, for the general path. What few packets need, such as an ICMP
// error or a SYN to clamp, is done a lane at a time.
package fast

import (
	"encoding/binary"
	"time"
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/trace"
	"softwired/rules"
)

var be = binary.BigEndian

// dropped stands for Nowhere until the burst is done, so that no later pass takes the frame.
const dropped pktio.Port = 0x80

// A Path is one worker's fast path.
type Path struct {
	*columns

	fib      *fib.FIB
	counters *count.Counters
	policy   *policy.Enforcer
	meter    *meter.Meter
	ids      *header.IDs
	tracer   *trace.Tracer

	// For one burst.
	burst   *pktio.Burst
	now     time.Duration
	decided int
	left    [pktio.MaxBurst]uint8
	inLink  *link.Link
	exits   [pktio.Access + 1][2]exit // by side and family
	spreads bool                      // a frame may have several exits

	pass
	chunk
	fragments fragmentState
	flood     floodRun
	list      [lanes.Chunk]lanes.Lane
}

// A pass takes the frames of a burst that came on one link, from one side, and are of one kind.
type pass struct {
	side    pktio.Port
	carrier fib.Carrier // on the way up
	v6      bool        // the internet sees IPv6
	start   int         // from a lane's place to the header that the internet sees, or would see
}

// A chunk is the frames in hand, and what is known of them beside their columns.
type chunk struct {
	frames []pktio.Frame
	first  int // the index of the first in the burst

	unsummed lanes.Set // UDP with no checksum
	portless lanes.Set // only a whole address can have these, and their payloads need no care
	errors   lanes.Set // see errors.go
	local    lanes.Set // from a subscriber, and not for the internet
	matched  lanes.Set // by a filter that lets them pass
	sent     lanes.Set
	fragmentSets
}

// New returns a path that shares a worker's counters, identifications, tracer and fragments with its general path.
func New(
	counters *count.Counters,
	enforcer *policy.Enforcer,
	subscribers *meter.Meter,
	ids *header.IDs,
	tracer *trace.Tracer,
	fragments *fragment.Store,
	keepEarly Keeper,
) *Path {
	p := &Path{
		columns:   new(columns),
		counters:  counters,
		policy:    enforcer,
		meter:     subscribers,
		ids:       ids,
		tracer:    tracer,
		fragments: fragmentState{store: fragments, keepEarly: keepEarly},
	}
	for side := range p.exits {
		for family := range p.exits[side] {
			p.exits[side][family].all = make([]link.Exit, 0, link.MaxExits)
		}
	}
	return p
}

// Use makes t the table from the next burst on. The counters must have its account names already.
func (p *Path) Use(t *fib.FIB) { p.fib = t }

// at returns the memory at an offset from a lane's place. The fixed size of the result
// lets the compiler drop every bounds check; pktio promises that the memory is there.
func at[T any](p *Path, i lanes.Lane, offset int) *T { return (*T)(unsafe.Add(p.places.At(i), offset)) }

// adjacency returns that of a lane that has been resolved.
func (p *Path) adjacency(i lanes.Lane) *fib.Adjacency {
	return &p.fib.Adjacencies[p.lookups.Path.At(i)]
}

// holder returns the subscriber of a lane that has been resolved.
func (p *Path) holder(i lanes.Lane) rules.Addr { return rules.AddrAt(&p.lookups.To, i) }

// transportAt returns the offset of the transport header from a lane's place.
func (p *pass) transportAt() int {
	if p.v6 {
		return p.start + header.IPv6Len
	}
	return p.start + header.IPv4Len
}

// payload returns the transport header of a lane, and what follows it.
func (p *Path) payload(i lanes.Lane) []byte {
	return unsafe.Slice(at[byte](p, i, p.transportAt()), p.packet.payload.At(i))
}
