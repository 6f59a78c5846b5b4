package relay_test

import (
	"bytes"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/capture/describe"
	"softwired/internal/config"
	"softwired/internal/testkit/craft"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

const (
	internet = pktio.Internet
	access   = pktio.Access
)

var (
	addr = netip.MustParseAddr
	ip   = craft.Between
)

func data(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i * 7)
	}
	return b
}

func mac(port pktio.Port, station byte) [6]byte { return [6]byte{2, 0, 0, 0, byte(port), station} }

func testPorts() [access + 1]relay.Port {
	return [...]relay.Port{
		internet: {MAC: mac(internet, 1), GatewayMAC: mac(internet, 2), MTU: 1500, IPv4: addr("198.51.100.1"), IPv6: addr("2001:db8:eeee:4::1")},
		access:   {MAC: mac(access, 1), GatewayMAC: mac(access, 2), MTU: 1500, IPv4: addr("172.31.0.1"), IPv6: addr("2001:db8:eeee:6::1")},
	}
}

// A rig is an engine, and the stations on its two links.
type rig struct {
	testing.TB
	*relay.Engine
	table *rules.Table
	ports [access + 1]relay.Port
	setup *relay.Setup
	now   time.Duration
}

func newRig(t testing.TB, table *rules.Table, edits ...func(*[access + 1]relay.Port)) *rig {
	r := &rig{TB: t, table: table, ports: testPorts()}
	for _, edit := range edits {
		edit(&r.ports)
	}
	r.setup = relay.NewSetup(table, r.ports[internet], r.ports[access], nil)
	r.Engine = relay.New(r.setup, 1)
	return r
}

func buildTable(t testing.TB, domains []rules.Domain) *rules.Table {
	p := testPorts()
	table, err := rules.Build(domains, p[internet].IPv4, p[internet].IPv6, p[access].IPv4, p[access].IPv6)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// example returns the table of an example config, with more keys in its domain.
func example(t testing.TB, name string, keys ...string) *rules.Table {
	path := "../deploy/examples/" + name + ".toml"
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	c, err := config.Parse(path, strings.Replace(string(text), "[[domain]]", "[[domain]]\n"+strings.Join(keys, "\n"), 1))
	if err != nil {
		t.Fatal(err)
	}
	return c.Table
}

// link returns the header of frames that a port's gateway sends.
func (r *rig) link(port pktio.Port) craft.Link {
	return craft.Link{Dst: r.ports[port].MAC, Src: mac(port, 2), VLAN: r.ports[port].VLAN}
}

// A sent is a frame that left.
type sent struct {
	port  pktio.Port
	frame []byte
}

func (s sent) String() string { return s.port.String() + ": " + describe.Frame(s.frame) }

func (s sent) packet() []byte {
	_, _, packet := craft.Unframe(s.frame)
	return packet
}

const (
	fence     = 64
	fenceByte = 0xa5
)

// frames runs one burst, and checks that the engine kept within each frame's buffer.
func (r *rig) frames(from pktio.Port, frames ...[]byte) []sent {
	r.Helper()
	var b pktio.Burst
	var buffers [][]byte
	for _, frame := range frames {
		buffer := bytes.Repeat([]byte{fenceByte}, fence+pktio.Headroom+max(len(frame), pktio.MinBuffer)+fence)
		b.Load(buffer[fence:], frame)
		buffers = append(buffers, buffer)
	}
	r.Process(&b, from, r.now)
	for i, buffer := range buffers {
		if outside := slices.Concat(buffer[:fence], buffer[fence+pktio.Headroom+len(frames[i]):]); bytes.Count(outside, []byte{fenceByte}) != len(outside) {
			r.Fatalf("memory around this frame was written: %x", frames[i])
		}
	}
	return r.collect(&b)
}

func (r *rig) collect(b *pktio.Burst) (out []sent) {
	r.Helper()
	for port, frame := range b.Outgoing {
		out = append(out, sent{port, slices.Clone(frame)})
	}
	c := r.counters()
	sum := c.Forwarded + c.Consumed + c.Held
	for _, n := range c.Dropped {
		sum += n
	}
	if sum != c.Received {
		r.Fatalf("the counters do not add up: %+v", c)
	}
	return out
}

func (r *rig) send(from pktio.Port, packets ...[]byte) (out []sent) {
	r.Helper()
	for burst := range slices.Chunk(packets, pktio.MaxBurst) {
		var frames [][]byte
		for _, packet := range burst {
			frames = append(frames, r.link(from).Frame(packet))
		}
		out = append(out, r.frames(from, frames...)...)
	}
	return out
}

func (r *rig) tick(after time.Duration) []sent {
	var b pktio.Burst
	r.now += after
	r.Tick(&b, r.now, true)
	return r.collect(&b)
}

func (r *rig) counters() (c relay.Counters) {
	r.Read(&c)
	return c
}

// verdicts returns the counters that are not zero, by name.
func (r *rig) verdicts() map[string]uint64 {
	c, named := r.counters(), map[string]uint64{}
	names := append(relay.DropReasons(), "forwarded", "consumed", "held")
	for i, n := range append(c.Dropped, c.Forwarded, c.Consumed, c.Held) {
		if n > 0 {
			named[names[i]] = n
		}
	}
	return named
}

// slow makes every frame take the general path.
func (r *rig) slow() *rig {
	r.Watch(relay.Filter{}, func(*relay.Event) {})
	return r
}

// expect checks that out is these packets, each sent to the port's gateway.
func (r *rig) expect(out []sent, port pktio.Port, packets ...[]byte) {
	r.Helper()
	if len(out) != len(packets) {
		r.Fatalf("%d frames left, want %d: %v, %v", len(out), len(packets), out, r.verdicts())
	}
	for i, s := range out {
		want := craft.Link{Dst: mac(port, 2), Src: r.ports[port].MAC, VLAN: r.ports[port].VLAN}
		if link, _, _ := craft.Unframe(s.frame); s.port != port || link != want || !craft.Same(s.packet(), packets[i]) {
			r.Errorf("got  %v\nwant %v\n%x\n%x", s, sent{port, want.Frame(packets[i])}, s.frame, want.Frame(packets[i]))
		}
	}
}

// joined checks that no fragment is longer than most, and returns them as one frame.
func (r *rig) joined(out []sent, most int) []sent {
	r.Helper()
	var pieces [][]byte
	for _, s := range out {
		if pieces = append(pieces, s.packet()); len(s.packet()) > most {
			r.Errorf("%v is longer than %d", s, most)
		}
	}
	whole, err := craft.Join(pieces)
	if err != nil {
		r.Fatalf("%v: %v, %v", err, out, r.verdicts())
	}
	link, _, _ := craft.Unframe(out[0].frame)
	return []sent{{out[0].port, link.Frame(whole)}}
}

// A behaviour is one packet, and what should come of it.
type behaviour struct {
	keys    string // added to the domain
	from    pktio.Port
	in      []byte
	verdict string
	to      pktio.Port
	out     []byte
}

func check(t *testing.T, config string, cases map[string]behaviour) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			table := example(t, config, c.keys)
			for _, r := range []*rig{newRig(t, table), newRig(t, table).slow()} {
				if out := r.send(c.from, c.in); c.out == nil {
					r.expect(out, c.to)
				} else {
					r.expect(out, c.to, c.out)
				}
				if got := r.verdicts(); got[c.verdict] != 1 {
					t.Errorf("counted as %v, want %s", got, c.verdict)
				}
			}
		})
	}
}

// edited returns a packet with bytes changed from an offset on, and a good IPv4 header checksum.
func edited(packet []byte, at int, values ...byte) []byte {
	packet = slices.Clone(packet)
	copy(packet[at:], values)
	return craft.Mend(packet)
}
