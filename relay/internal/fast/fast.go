// Package fast takes a burst through short loops: admit checks headers and writes down a query for each
// packet, the table resolves them all, and one loop for each carrier rewrites them. Short loops keep
// their state in registers, and let the processor overlap the cache misses of many packets.
//
// The assembly loops go first, and take plain TCP, UDP and echoes. Their Go twins get what is left, and also
// take protocols with no ports, UDP with no checksum, the encapsulation limit,
// hairpins, the usual ICMP errors, fragments that come in order, and full-size packets in a tunnel.
// Last, the commonest drops are counted. A loop that has any doubt about a frame leaves it untouched, for the
// general path.
package fast

import (
	"encoding/binary"
	"time"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/trace"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

var be, le = binary.BigEndian, binary.LittleEndian

// loops are the assembly loops. One that admits returns how many queries it made, and one that
// rewrites, how many frames it finished.
type loops struct {
	admit4, admit6, admitTranslated func(*Path, int) int

	translateTo6, translateTo4, wrapIn6, wrapIn4, unwrapFrom6, unwrapFrom4 rewrite
}

type rewrite func(*Path, []rules.Query, fib.Carrier) int

// A transport is what the fast path needs to know of a protocol. A table of them stands in for a
// branch between TCP and UDP, which real traffic would make unpredictable.
type transport struct {
	shortest int32 // of the header; for any other protocol, more than fits a packet
	checksum uint8 // its offset
	syn      uint8 // TCPFlagSYN, if there are TCP flags
	portless bool  // only a whole address can have it, and its payload needs no care
}

var transports = func() (all [256]transport) {
	for i := range all {
		proto := uint8(i)
		all[i] = transport{
			shortest: header.MaxLen,
			portless: !header.HasPorts(proto) && !xlat.Reserved(proto) && !tunnel.Carries(proto),
		}
	}
	all[header.ProtoTCP] = transport{
		shortest: header.TCPLen, checksum: header.TCPChecksumOffset, syn: header.TCPFlagSYN,
	}
	all[header.ProtoUDP] = transport{shortest: header.UDPLen, checksum: header.UDPChecksumOffset}
	return all
}()

// The low byte of a query's Tag is the index of its frame. The Go loops add these.
const (
	tagPortless = 1 << (8 + iota)
	tagLimited  // the tunnel header has the encapsulation limit after it
	tagFragment
	tagPair      // see join.go
	tagNotRemote // the packet in the tunnel is not for the internet
	tagError     // see errors.go
)

// dropped stands for Nowhere until the burst is done, so that no later loop takes the frame.
const dropped pktio.Port = 0x80

// A Path is one worker's fast path.
type Path struct {
	fib         *fib.FIB
	accounts    []count.Account
	policy      *policy.Enforcer
	meter       *meter.Meter
	ids         header.IDs
	internetMTU int
	own         [pktio.MaxLinks]uint16 // the top 16 bits of Hi*HashFactor, for each link's IPv6 address
	loops       *loops                 // nil if this machine has none
	tracer      *trace.Tracer
	recorder    *recorder.Recorder

	// For one pass over a burst, which takes one family from one link: the link header that frames must have,
	// and the one that they get.
	frames     []pktio.Frame
	now        time.Duration
	inLink     *link.Link
	in         *link.Pattern
	inLen      int
	outLen     int
	secondLine int // from a frame's start to the other cache line that the pass touches
	outLink    int // 0 if there are several, and spread is to choose
	spreads    bool
	exits      [pktio.Access + 1][2][]link.Exit // by side and family
	out        [32]byte                         // ending at the IP header, so that tagged and untagged are one copy

	queries      [pktio.MaxBurst]rules.Query
	plain        int                   // how many of them the assembly made
	skipped      [pktio.MaxBurst]uint8 // the frames that it left to the Go loops
	skippedCount int
	syns         [pktio.MaxBurst]uintptr // the addresses of the queries whose SYNs it has yet to clamp
	synCount     int
	hairpins     hairpins
	fragments    burstFragments
	policyState  policyState
	meterState   meterState
	marks        burstMarks
	burst        *pktio.Burst

	forwarded, dropped int
	counters           *count.Counters
	sharedIDs          *header.IDs
}

// New returns a path that shares a worker's counters, identifications, tracer, recorder and fragments with its general
// path.
func New(
	counters *count.Counters,
	enforcer *policy.Enforcer,
	subscribers *meter.Meter,
	ids *header.IDs,
	tracer *trace.Tracer,
	drops *recorder.Recorder,
	fragments *fragment.Store,
	keepEarly Keeper,
) *Path {
	p := &Path{
		loops:     assemblyLoops,
		counters:  counters,
		policy:    enforcer,
		meter:     subscribers,
		sharedIDs: ids,
		tracer:    tracer,
		recorder:  drops,
		fragments: burstFragments{store: fragments, keepEarly: keepEarly},
	}
	for side := range p.exits {
		p.exits[side] = [2][]link.Exit{make([]link.Exit, 0, link.MaxExits), make([]link.Exit, 0, link.MaxExits)}
	}
	return p
}

// Use makes t the table from the next burst on. The counters must have its account names already.
func (p *Path) Use(t *fib.FIB) {
	p.fib = t
	p.accounts = p.counters.Accounts
	p.internetMTU = t.Links.MTU[pktio.Internet]
	for i := range p.own {
		p.own[i] = uint16(t.Links.All[i%len(t.Links.All)].Addr[header.V6].Hi * rules.HashFactor >> 48)
	}
}

const linkRoom = header.LinkRoom

// at returns the memory at an offset from the start of f's IP header. The fixed size of the result
// lets the compiler drop every bounds check; pktio promises that the memory is there.
func at[T any](f *pktio.Frame, p *Path, offset int) *T {
	return (*T)(unsafe.Add(f.Data, p.inLen+offset))
}

// frame returns the frame that q is about.
func (p *Path) frame(q *rules.Query) *pktio.Frame { return &p.frames[uint8(q.Tag)] }

// account returns the one in which q's packet is counted.
func (p *Path) account(q *rules.Query, via *fib.Adjacency) *count.Account {
	return &p.accounts[count.OfRule(q.Rule, via.Account)]
}

// accepts reports whether f is still undecided, and has the link header and IP version of the pass.
func (p *Path) accepts(f *pktio.Frame) bool {
	b := (*[24]byte)(f.Data)
	want := &p.in.Want
	mask := &p.in.Mask
	return f.Out == pktio.Nowhere && (le.Uint64(b[:])^le.Uint64(want[:]))&le.Uint64(mask[:])|
		(le.Uint64(b[12:])^le.Uint64(want[12:]))&le.Uint64(mask[12:]) == 0
}

// putLinkHeader writes the link header for frames that leave. One assignment of all 18 bytes would go by way of the
// stack, and stall on its own stores.
func (p *Path) putLinkHeader(to *[linkRoom]byte) {
	from := p.out[len(p.out)-linkRoom:]
	*(*[2]byte)(to[:]) = [2]byte(from)
	*(*[16]byte)(to[2:]) = [16]byte(from[2:])
}

// finish marks f to be sent. Its IP header has moved by shift, and its packet is length bytes long.
func (p *Path) finish(f *pktio.Frame, out pktio.Port, shift, length int) {
	f.Shift = int16(p.inLen + shift - p.outLen)
	f.Len = uint16(p.outLen + length)
	f.Out = out
	f.Link = uint8(p.outLink)
}
