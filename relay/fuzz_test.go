package relay_test

import (
	"bytes"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"softwired/internal/testkit/craft"
	"softwired/internal/testkit/sample"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// oddFrames returns traffic of every kind for the rig's table, about half of it damaged.
func oddFrames(r *rig, random *rand.Rand, n int) map[pktio.Port][][]byte {
	frames, all := map[pktio.Port][][]byte{}, flows(r, r.table, n, random)
	for i, f := range all {
		if other := all[random.IntN(n)]; i%8 == 0 && !f.Translates && other.Subscriber.Addr().Is4() == f.Remote.Addr().Is4() {
			f.Remote = other.Subscriber // a hairpin
		}
		size := []int{0, 64, 100, 1260, 1261, 1460, 1480, 1500}[random.IntN(8)]
		down, up := f.Down(size), f.Up(size)
		for _, from := range []pktio.Port{internet, access} {
			in, answered := down.In, up.Out
			if from == access {
				in, answered = up.In, down.Out
			}
			for _, packet := range vary(in, answered, random) {
				frames[from] = append(frames[from], r.link(from).Frame(packet))
			}
		}
	}
	return frames
}

// vary returns a packet, or an error about the one that it answers, whole, damaged or in pieces.
func vary(packet, answered []byte, random *rand.Rand) [][]byte {
	p, _ := craft.Read(packet)
	switch random.IntN(10) {
	case 0:
		packet = p.ICMP([]uint8{1, 2, 3, 3, 4, 11, 12}[random.IntN(7)], uint8(random.IntN(5)), uint32(random.IntN(1600)), answered[:random.IntN(len(answered)+1)])
	case 1:
		if !p.IsTunnel() {
			packet = p.Ping(int(binary.BigEndian.Uint16(p.Payload[2*random.IntN(2):])), p.Payload)
		}
	case 2:
		packet = p.WithTTL(uint8(1+random.IntN(2))).WithTOS(uint8(random.Uint32())).Raw(p.Proto, p.Payload)
	}
	pieces := [][]byte{packet}
	if random.IntN(8) == 0 {
		pieces = craft.Fragments(packet, 8+8*random.IntN(100), uint16(random.Uint32()))
		random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
	}
	for victim := &pieces[0]; random.IntN(5) < 2 && len(*victim) > 0; {
		at, b := random.IntN(min(len(*victim), 96)), slices.Clone(*victim)
		switch random.IntN(8) {
		case 0:
			b = b[:at]
		case 1:
			b = append(b, data(at)...)
		case 2, 3:
			b[at] = []byte{0, 1, 2, 4, 6, 17, 41, 44, 58, 60, 127, 255}[random.IntN(12)]
		default:
			b[at] ^= 1 << random.IntN(8)
		}
		if *victim = b; random.IntN(8) > 0 {
			*victim = mendAll(b)
		}
	}
	return pieces
}

// mendAll makes IPv4 header checksums good, also in a tunnel, so that damage gets past them.
func mendAll(packet []byte) []byte {
	packet = craft.Mend(packet)
	if p, _ := craft.Read(packet); p.IsTunnel() {
		copy(packet[len(packet)-len(p.Payload):], craft.Mend(p.Payload))
	}
	return packet
}

// A world is a random table, with policies and ports to match, on every path at once.
type world struct {
	fast    *rig
	twins   []*rig // without the assembly, and without the fast path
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
		}
	}
	vlans, mtu := random.IntN(8), []int{1300, 1500}[random.IntN(2)]
	wire := func(ports *[access + 1]relay.Port) {
		ports[internet].VLAN, ports[access].VLAN, ports[internet].MTU = 10*(vlans&1), 10*(vlans&2), mtu
	}
	table := buildTable(t, w.domains)
	w.fast, w.twins = newRig(t, table, wire), []*rig{newRig(t, table, wire), newRig(t, table, wire).slow()}
	w.twins[0].UsePortableLoops()
	return w
}

// try runs a burst through every path, and checks what must hold of any frames at all.
func (w *world) try(from pktio.Port, frames ...[]byte) []sent {
	t := w.fast.TB
	w.fast.tick(20 * time.Millisecond)
	out := w.fast.frames(from, frames...)
	for i, twin := range w.twins {
		twin.tick(20 * time.Millisecond)
		again := twin.frames(from, frames...)
		if !slices.EqualFunc(out, again, alike) || !reflect.DeepEqual(w.fast.counters(), twin.counters()) {
			t.Fatalf("the fast path gave %v, %v\nand twin %d gave %v, %v\nfor %x", out, w.fast.verdicts(), i, again, twin.verdicts(), frames)
		}
	}
	for _, s := range out {
		if _, kind, _ := craft.Unframe(s.frame); kind == layers.EthernetTypeARP {
			continue
		}
		p, err := craft.Read(s.packet())
		if err != nil || len(s.packet()) > w.fast.ports[s.port].MTU || p.TTL == 0 {
			t.Fatalf("%v is no packet for its link: %v; from %x", s, err, frames)
		}
	}
	return out
}

// alike reports whether two frames are equal, but for identifications that the relay chose.
func alike(a, b sent) bool {
	x, _ := craft.Read(a.packet())
	y, _ := craft.Read(b.packet())
	if x.IsFragment() || x.Proto == layers.IPProtocolICMPv4 || x.Proto == layers.IPProtocolICMPv6 || x.IsTunnel() && !craft.Same(a.packet(), b.packet()) {
		return a.port == b.port && len(a.frame) == len(b.frame) && x.Src == y.Src && x.Dst == y.Dst && !isPlain(x)
	}
	return a.port == b.port && bytes.Equal(a.frame[:len(a.frame)-len(a.packet())], b.frame[:len(b.frame)-len(b.packet())]) && craft.Same(a.packet(), b.packet())
}

// isPlain reports whether p is whole TCP or UDP, bare or in a tunnel: all that the fast path sends.
func isPlain(p craft.Packet) bool {
	if p.IsTunnel() {
		p, _ = craft.Read(p.Payload)
	}
	return !p.IsFragment() && (p.Proto == layers.IPProtocolTCP || p.Proto == layers.IPProtocolUDP)
}

// audit checks one frame's outcome against the frame itself.
func (w *world) audit(from pktio.Port, frame []byte, out []sent) {
	if len(out) != 1 || len(frame) < 18 {
		return
	}
	_, _, packet := craft.Unframe(frame)
	in, err := craft.Read(packet)
	left, _ := craft.Read(out[0].packet())
	if err == nil && isPlain(in) && !in.IsTunnel() && in.Residue() == 0 && len(in.Payload) >= 8 && int(binary.BigEndian.Uint16(in.Payload[4:])) >= len(in.Payload) && left.Residue() != 0 {
		w.fast.Fatalf("%v has a bad checksum; from %x", out, frame)
	}
	if from == access && out[0].port == internet && isPlain(left) && !left.IsTunnel() && len(left.Payload) >= 4 {
		if holder, _ := sample.Find(w.domains, netip.AddrPortFrom(left.Src, binary.BigEndian.Uint16(left.Payload))); holder != in.Src {
			w.fast.Fatalf("%s sent %v, which only %s may; from %x", in.Src, out, holder, frame)
		}
	}
}

func TestFastPathEqualsGeneralPath(t *testing.T) {
	seeds, seen := uint64(64), map[string]uint64{}
	if testing.Short() {
		seeds = 16
	}
	for seed := range seeds {
		w, random := newWorld(t, seed), rand.New(rand.NewPCG(seed, 4))
		frames := oddFrames(w.fast, random, 500)
		for _, from := range []pktio.Port{internet, access} {
			half := len(frames[from]) / 2
			for burst := range slices.Chunk(frames[from][:half], 1+random.IntN(pktio.MaxBurst)) {
				w.try(from, burst...)
			}
			for _, frame := range frames[from][half:] {
				w.audit(from, frame, w.try(from, frame))
			}
		}
		maps.Copy(seen, w.fast.verdicts())
	}
	if len(seen) < 18 {
		t.Errorf("the frames reached only %v", seen)
	}
}

// FuzzFrames takes a world, and a run of records: a port, a length and a frame.
func FuzzFrames(f *testing.F) {
	const worlds = 16
	var setups [worlds]*world
	for seed := range uint64(worlds) {
		setups[seed] = newWorld(f, seed)
		for from, frames := range oddFrames(setups[seed].fast, rand.New(rand.NewPCG(seed, 5)), 12) {
			for run := range slices.Chunk(frames, 3) {
				var records []byte
				for _, frame := range run {
					records = append(binary.BigEndian.AppendUint16(append(records, byte(from)), uint16(len(frame))), frame...)
				}
				f.Add(uint8(seed), records)
			}
		}
	}
	f.Fuzz(func(t *testing.T, seed uint8, records []byte) {
		w := setups[seed%worlds]
		for _, r := range append([]*rig{w.fast}, w.twins...) {
			r.TB = t
			r.tick(time.Minute) // forgets fragments and refills budgets, as a new engine would
		}
		for len(records) >= 3 {
			from, size := access-pktio.Port(records[0]&1), min(int(binary.BigEndian.Uint16(records[1:])), len(records)-3, 9018)
			frame := slices.Clone(records[3:][:size])
			if len(frame) >= 18 && records[0]&4 == 0 {
				_, _, packet := craft.Unframe(frame)
				copy(packet, mendAll(packet))
			}
			w.audit(from, frame, w.try(from, frame))
			records = records[3+size:]
		}
	})
}
