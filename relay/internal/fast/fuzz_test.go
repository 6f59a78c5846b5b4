package fast_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
	"softwired/relay/internal/fast"
	"softwired/rules"
)

// A world is a random table, with policies and ports to match, on every path at once.
type world struct {
	fast    *Rig
	twins   []*Rig // without the assembly, and without the fast path
	domains []rules.Domain
}

func newWorld(t testing.TB, seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 3))
	modes := sample.Modes[:len(sample.Modes)-1]
	if n := int(seed % 16); n < len(sample.Modes) {
		modes = sample.Modes[n : n+1]
	} else if n == 15 {
		modes = sample.Modes
	}
	w := &world{domains: sample.Domains(random, modes...)}
	for i := range w.domains {
		w.domains[i].Policy = rules.Policy{
			MTU: []int{0, 1280, 1400}[random.IntN(3)], TCPMSS: 1200 * random.IntN(2),
			NoHairpin: random.IntN(4) == 0, ICMPOnDrop: random.IntN(2) == 0, InnerFragmentation: random.IntN(2) == 0,
			SetsDSCP: random.IntN(4) == 0, DSCP: 10, FlowLabel: random.IntN(4) == 0, IgnoreDF: random.IntN(4) == 0,
		}
	}
	vlans := random.IntN(8)
	mtu := []int{1300, 1500}[random.IntN(2)]
	wire := func(ports *[Access + 1]relay.Link) {
		ports[Internet].VLAN = 10 * (vlans & 1)
		ports[Access].VLAN = 10 * (vlans & 2)
		ports[Internet].MTU = mtu
	}
	w.start(t, wire)
	if seed%3 > 0 {
		for _, r := range append(w.twins, w.fast) {
			r.Relink(rewire(r, seed%3 == 1)...)
		}
	}
	if seed%5 < 2 {
		for _, r := range append(w.twins, w.fast) {
			// Each gets a policy of its own, since the engines that share one also share its limits.
			r.Use(r.Setup.With(w.policy(rand.New(rand.NewPCG(seed, 7)))))
		}
	}
	return w
}

// start makes an engine for each path.
func (w *world) start(t testing.TB, wire func(*[Access + 1]relay.Link)) {
	table := BuildTable(t, w.domains)
	w.fast = NewRig(t, table, wire)
	w.twins = []*Rig{nil, NewRig(t, table, wire).Slow()}
	fast.WithoutAssembly(func() { w.twins[0] = NewRig(t, table, wire) })
}

// policy filters by the bits of ports and addresses, and blocks some of the first rule's subscribers.
func (w *world) policy(random *rand.Rand) relay.Policy {
	var filters []relay.PacketFilter
	for i := range 6 {
		low := uint16(random.IntN(60000))
		f := relay.PacketFilter{
			Name:             fmt.Sprint(i),
			Side:             pktio.Port(i % 3),
			Action:           relay.Action(i % 2),
			DestinationPorts: [][2]uint16{{low, low + 5000}},
		}
		if i >= 4 {
			f.DestinationPorts = nil
			f.Protocols = []uint8{[]uint8{1, 17}[i%2]}
			f.Source = []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(random.IntN(224))}), 3).Masked()}
		}
		filters = append(filters, f)
	}
	// Bursts come fifty times a second, so these pass some of what they match and drop the rest. At the lower rate
	// most bursts find nothing left, and at the higher many find enough for all their frames.
	for _, side := range []pktio.Port{Internet, Access} {
		rate := []int{10, 200}[random.IntN(2)]
		filters = append(filters, relay.PacketFilter{
			Name: fmt.Sprint("limit ", side), Side: side, Action: relay.Police, PacketsPerSecond: rate,
			Protocols: []uint8{[]uint8{6, 17}[random.IntN(2)]},
		})
	}
	var blocked []netip.Prefix
	for _, s := range w.fast.Table.Summaries() {
		if len(s.Rules) > 0 {
			blocked = append(blocked,
				netip.PrefixFrom(s.Rules[0].Outer.Addr(), s.Rules[0].Outer.Bits()+min(s.Rules[0].EALength, 3)))
		}
	}
	return relay.NewPolicy(filters, relay.DefaultLimits()).Blocking(blocked)
}

// rewire returns the rig's ports as links, and for each side one more, on another VLAN.
// On a stick, the first two carry both sides.
func rewire(r *Rig, stick bool) (links []relay.Link) {
	for i, side := range []pktio.Port{Internet, Access, Internet, Access} {
		l := r.Ports[side]
		if i >= 2 {
			l.VLAN = 30 - min(l.VLAN, 1)*30
			l.MAC[4] = 9
		} else if stick {
			l.Carries = Internet | Access
			l.MTU = 1500
		}
		links = append(links, l)
	}
	return links
}

// try runs a burst through every path, and checks what must hold of any frames at all.
func (w *world) try(from pktio.Port, frames ...[]byte) []Sent {
	t := w.fast.TB
	w.fast.Now += 20 * time.Millisecond
	out := w.fast.Frames(from, frames...)
	for i, twin := range w.twins {
		twin.Now += 20 * time.Millisecond
		again := twin.Frames(from, frames...)
		for j := range min(len(out), len(again)) {
			if !alike(out[j], again[j]) {
				t.Fatalf("the fast path gave %v\n%.80x\nand twin %d gave %v\n%.80x\nfor %x",
					out[j], out[j].Frame, i, again[j], again[j].Frame, frames)
			}
		}
		if len(out) != len(again) || !sameCounters(w.fast.Counted(), twin.Counted()) {
			t.Fatalf("the fast path counted %v\nand twin %d counted %v\nfor %x",
				w.fast.Counted(), i, twin.Counted(), frames)
		}
	}
	for _, s := range out {
		if _, kind, _ := craft.Unframe(s.Frame); kind == layers.EthernetTypeARP {
			continue
		}
		p, err := craft.Read(s.Packet())
		if err != nil || len(s.Packet()) > w.fast.Ports[s.Port].MTU || p.TTL == 0 {
			t.Fatalf("%v is no packet for its link: %v; from %x", s, err, frames)
		}
	}
	return out
}

func sameCounters(a, b *relay.Counters) bool {
	return a.Forwarded == b.Forwarded && a.Consumed == b.Consumed && a.Held == b.Held && a.Datagrams == b.Datagrams &&
		slices.Equal(a.Rules, b.Rules) && slices.Equal(a.Filters, b.Filters) && slices.Equal(a.Dropped, b.Dropped) &&
		slices.EqualFunc(a.Domains, b.Domains, func(x, y relay.DomainCounters) bool {
			return x.Down == y.Down && x.Up == y.Up && slices.Equal(x.Dropped, y.Dropped)
		})
}

// alike reports whether two frames are equal, but for identifications, which the relay may choose.
func alike(a, b Sent) bool {
	if bytes.Equal(a.Frame, b.Frame) || len(a.Frame) != len(b.Frame) {
		return a.Port == b.Port && a.Link == b.Link && len(a.Frame) == len(b.Frame)
	}
	x, y := slices.Clone(a.Frame), slices.Clone(b.Frame)
	blank(x[len(x)-len(a.Packet()):])
	blank(y[len(y)-len(b.Packet()):])
	return a.Port == b.Port && a.Link == b.Link && bytes.Equal(x, y)
}

// blank zeroes the identifications in a packet and in those that it holds, and the checksums that cover them.
func blank(packet []byte) {
	p, _ := craft.Read(packet)
	switch {
	case p.Src.Is4():
		clear(packet[4:6])
		clear(packet[10:12])
	case p.IsFragment():
		clear(packet[44:48])
	}
	switch m := p.Payload; {
	case p.Offset > 0 || len(m) < 8:
	case p.Proto == layers.IPProtocolIPv4, p.Proto == layers.IPProtocolIPv6:
		blank(m)
	case p.Proto == layers.IPProtocolICMPv4 && m[0] != 0 && m[0] != 8, p.Proto == layers.IPProtocolICMPv6 && m[0] < 128:
		clear(m[2:4])
		blank(m[8:])
	}
}

// audit checks one frame's outcome against the frame itself.
func (w *world) audit(from pktio.Port, frame []byte, out []Sent) {
	if len(out) != 1 || len(frame) < 20 {
		return
	}
	_, _, packet := craft.Unframe(frame)
	in, err := craft.Read(packet)
	left, _ := craft.Read(out[0].Packet())
	if err == nil && IsPlain(in) && !in.IsTunnel() && in.Residue() == 0 && len(in.Payload) >= 8 &&
		int(binary.BigEndian.Uint16(in.Payload[4:])) >= len(in.Payload) && left.Residue() != 0 {
		w.fast.Fatalf("%v has a bad checksum; from %x", out, frame)
	}
	if from == Access && out[0].Port == Internet && IsPlain(left) && !left.IsTunnel() && len(left.Payload) >= 4 {
		if !sample.MaySend(w.domains, in.Src, netip.AddrPortFrom(left.Src, binary.BigEndian.Uint16(left.Payload))) {
			w.fast.Fatalf("%s sent %v, which it may not; from %x", in.Src, out, frame)
		}
	}
}

func TestFastPathEqualsGeneralPath(t *testing.T) {
	seeds := uint64(64)
	seen := map[string]uint64{}
	var limited relay.FilterCounters
	if testing.Short() {
		seeds = 16
	}
	for seed := range seeds {
		w := newWorld(t, seed)
		random := rand.New(rand.NewPCG(seed, 4))
		frames := OddFrames(w.fast, random, 500)
		for _, from := range []pktio.Port{Internet, Access} {
			half := len(frames[from]) / 2
			for burst := range slices.Chunk(frames[from][:half], 1+random.IntN(pktio.MaxBurst)) {
				w.try(from, burst...)
			}
			for _, frame := range frames[from][half:] {
				w.audit(from, frame, w.try(from, frame))
			}
		}
		maps.Copy(seen, w.fast.Verdicts())
		for _, f := range w.fast.Counted().Filters {
			if strings.HasPrefix(f.Name, "limit") {
				limited.Packets += f.Packets
				limited.Dropped += f.Dropped
			}
		}
	}
	if limited.Dropped == 0 || limited.Dropped == limited.Packets {
		t.Errorf("the limits dropped %d of %d", limited.Dropped, limited.Packets)
	}
	if len(seen) < 18 {
		t.Errorf("the frames reached only %v", seen)
	}
}

// FuzzFrames takes a world, and a run of records: a port and flags, a length and a frame.
func FuzzFrames(f *testing.F) {
	const worlds, asItIs, sameBurst = 16, 4, 8
	var setups [worlds]*world
	for seed := range uint64(worlds) {
		setups[seed] = newWorld(f, seed)
		for from, frames := range OddFrames(setups[seed].fast, rand.New(rand.NewPCG(seed, 5)), 12) {
			for run := range slices.Chunk(frames, 3) {
				var records []byte
				for _, frame := range run {
					records = append(binary.BigEndian.AppendUint16(append(records, byte(from)|sameBurst*byte(seed&1)),
						uint16(len(frame))), frame...)
				}
				f.Add(uint8(seed), records)
			}
		}
	}
	f.Fuzz(func(t *testing.T, seed uint8, records []byte) {
		w := setups[seed%worlds]
		for _, r := range append([]*Rig{w.fast}, w.twins...) {
			r.TB = t
			r.Wait(time.Minute) // forgets fragments and refills budgets, as a new engine would
		}
		var burst [][]byte
		for len(records) >= 3 {
			from := Access - pktio.Port(records[0]&1)
			size := min(int(binary.BigEndian.Uint16(records[1:])), len(records)-3, 9018)
			frame := slices.Clone(records[3:][:size])
			if len(frame) >= 18 && records[0]&asItIs == 0 {
				_, _, packet := craft.Unframe(frame)
				copy(packet, MendAll(packet))
			}
			more := records[0]&sameBurst != 0
			burst = append(burst, frame)
			records = records[3+size:]
			if more && len(records) >= 3 && len(burst) < pktio.MaxBurst {
				continue
			}
			out := w.try(from, burst...)
			if len(burst) == 1 {
				w.audit(from, frame, out)
			}
			burst = burst[:0]
		}
	})
}
