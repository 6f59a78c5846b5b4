// Package rig drives a relay.Engine from tests: packets in, and checks on what comes out.
package rig

import (
	"bytes"
	"cmp"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/config"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

const (
	Internet = pktio.Internet
	Access   = pktio.Access
)

var (
	Addr = netip.MustParseAddr
	IP   = craft.Between
)

func Data(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i * 7)
	}
	return b
}

func MAC(port pktio.Port, station byte) [6]byte { return [6]byte{2, 0, 0, 0, byte(port), station} }

func TestPorts() [Access + 1]relay.Link {
	return [...]relay.Link{
		Internet: {
			Carries:    Internet,
			MAC:        MAC(Internet, 1),
			GatewayMAC: MAC(Internet, 2),
			MTU:        1500,
			IPv4:       Addr("198.51.100.1"),
			IPv6:       Addr("2001:db8:eeee:4::1"),
		},
		Access: {
			Carries:    Access,
			MAC:        MAC(Access, 1),
			GatewayMAC: MAC(Access, 2),
			MTU:        1500,
			IPv4:       Addr("172.31.0.1"),
			IPv6:       Addr("2001:db8:eeee:6::1"),
		},
	}
}

// A Rig is an engine, and the stations on its two links.
type Rig struct {
	testing.TB
	*relay.Engine
	Table *rules.Table
	Ports [Access + 1]relay.Link
	Setup *relay.Setup
	Now   time.Duration
	On    pktio.LinkSet // the links on which frames come; if empty, those of their port

	Worker, Workers int              // as in a pktio.Burst
	HandedOff       map[int][][]byte // the frames for each other worker, in order

	burst   pktio.Burst
	counted relay.Counters
}

func NewRig(t testing.TB, table *rules.Table, edits ...func(*[Access + 1]relay.Link)) *Rig {
	r := &Rig{TB: t, Table: table, Ports: TestPorts()}
	for _, edit := range edits {
		edit(&r.Ports)
	}
	r.Setup = relay.NewSetup(table, r.Ports[Internet:], nil)
	r.Engine = relay.New(r.Setup, 1)
	return r
}

// Relink gives the engine these links in place of its two ports.
func (r *Rig) Relink(links ...relay.Link) *Rig {
	r.Setup = relay.NewSetup(r.Table, links, nil)
	r.Use(r.Setup)
	return r
}

func BuildTable(t testing.TB, domains []rules.Domain) *rules.Table {
	p := TestPorts()
	table, err := rules.Build(domains, p[Internet].IPv4, p[Internet].IPv6, p[Access].IPv4, p[Access].IPv6)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// Example returns the table of an example config, with more keys in its domain.
func Example(t testing.TB, name string, keys ...string) *rules.Table {
	return exampleConfig(t, name, strings.Join(keys, "\n"), "").Table
}

// Enforce gives the engine the filters and limits in some TOML, and blocks subscribers.
func (r *Rig) Enforce(tables string, blocked ...netip.Prefix) *Rig {
	c := exampleConfig(r, "map-t", "", tables)
	r.Use(r.Setup.With(relay.NewPolicy(c.Filters, c.Limits).Blocking(blocked)))
	return r
}

func exampleConfig(t testing.TB, name, keys, tables string) *config.Config {
	path := filepath.Join("deploy/examples", name+".toml")
	text, err := os.ReadFile(path)
	for up := 0; err != nil && up < 5; up++ { // a test runs in its package's folder
		path = filepath.Join("..", path)
		text, err = os.ReadFile(path)
	}
	if err != nil {
		t.Fatal(err)
	}
	c, err := config.Parse(path, strings.Replace(string(text), "[[domain]]", "[[domain]]\n"+keys, 1)+tables)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// Link returns the header of frames that a port's gateway sends.
func (r *Rig) Link(port pktio.Port) craft.Link {
	return craft.Link{Dst: r.Ports[port].MAC, Src: MAC(port, 2), VLAN: r.Ports[port].VLAN}
}

// A Sent is a frame that left.
type Sent struct {
	Port  pktio.Port
	Frame []byte
	Link  int
}

func (s Sent) String() string { return s.Port.String() + ": " + describe.Frame(s.Frame) }

func (s Sent) Packet() []byte {
	_, _, packet := craft.Unframe(s.Frame)
	return packet
}

const (
	fence     = 64
	fenceByte = 0xa5
)

// Frames runs one burst, and checks that the engine kept within each frame's buffer.
func (r *Rig) Frames(from pktio.Port, frames ...[]byte) []Sent {
	b := &r.burst
	b.Reset()
	b.Links = cmp.Or(r.On, r.Setup.LinksOf(from))
	b.Worker, b.Workers = r.Worker, r.Workers
	var buffers [][]byte
	for _, frame := range frames {
		buffer := bytes.Repeat([]byte{fenceByte}, fence+pktio.Headroom+max(len(frame), pktio.MinBuffer)+fence)
		b.Load(buffer[fence:], frame)
		buffers = append(buffers, buffer)
	}
	r.Process(b, r.Now)
	for i, buffer := range buffers {
		if outside := slices.Concat(buffer[:fence],
			buffer[fence+pktio.Headroom+len(frames[i]):]); bytes.Count(outside, []byte{fenceByte}) != len(outside) {
			r.Fatalf("memory around this frame was written: %x", frames[i])
		}
	}
	r.HandedOff = map[int][][]byte{}
	for i, f := range b.Frames {
		if f.Worker == 0 {
			continue
		}
		if f.Out != pktio.Nowhere || !bytes.Equal(f.Bytes(), frames[i]) {
			r.Fatalf("this frame was handed off, but not left alone: %x", frames[i])
		}
		r.HandedOff[int(f.Worker)] = append(r.HandedOff[int(f.Worker)], frames[i])
	}
	return r.Collect(b)
}

func (r *Rig) Collect(b *pktio.Burst) (out []Sent) {
	links := map[*byte]uint8{}
	for _, f := range b.Frames {
		if f.Out != pktio.Nowhere {
			links[&f.Bytes()[0]] = f.Link
		}
	}
	for _, x := range b.Extras {
		links[&b.Arena[x.Offset]] = x.Link
	}
	for port, frame := range b.Outgoing {
		out = append(out, Sent{port, slices.Clone(frame), int(links[&frame[0]])})
	}
	c := &r.counted
	r.Read(c)
	sum := c.Forwarded + c.Consumed + c.Held
	for _, n := range c.Dropped {
		sum += n
	}
	if sum != c.Received {
		r.Fatalf("the counters do not add up: %+v", c)
	}
	return out
}

func (r *Rig) Send(from pktio.Port, packets ...[]byte) (out []Sent) {
	r.Helper()
	for burst := range slices.Chunk(packets, pktio.MaxBurst) {
		var frames [][]byte
		for _, packet := range burst {
			frames = append(frames, r.Link(from).Frame(packet))
		}
		out = append(out, r.Frames(from, frames...)...)
	}
	return out
}

func (r *Rig) Wait(after time.Duration) []Sent {
	var b pktio.Burst
	r.Now += after
	r.Tick(&b, r.Now, true)
	return r.Collect(&b)
}

func (r *Rig) Counters() (c relay.Counters) {
	r.Read(&c)
	return c
}

// Counted returns the counters as they were after the last burst. The next one overwrites them.
func (r *Rig) Counted() *relay.Counters { return &r.counted }

// Verdicts returns the counters that are not zero, by name.
func (r *Rig) Verdicts() map[string]uint64 {
	c := r.Counters()
	named := map[string]uint64{}
	names := append(relay.DropReasons(), "forwarded", "consumed", "held")
	for i, n := range append(c.Dropped, c.Forwarded, c.Consumed, c.Held) {
		if n > 0 {
			named[names[i]] = n
		}
	}
	return named
}

// Both runs a test on two rigs: one as it comes, and one on the general path alone.
func Both(t *testing.T, table *rules.Table, test func(r *Rig)) {
	t.Run("fast", func(t *testing.T) { test(NewRig(t, table)) })
	t.Run("general", func(t *testing.T) { test(NewRig(t, table).Slow()) })
}

// Slow makes every frame take the general path.
func (r *Rig) Slow() *Rig {
	r.Watch(0, relay.Filter{}, func(*relay.Event) {})
	return r
}

// Expect checks that out is these packets, each sent to the port's gateway.
func (r *Rig) Expect(out []Sent, port pktio.Port, packets ...[]byte) {
	r.Helper()
	if len(out) != len(packets) {
		r.Fatalf("%d frames left, want %d: %v, %v", len(out), len(packets), out, r.Verdicts())
	}
	for i, s := range out {
		want := craft.Link{Dst: MAC(port, 2), Src: r.Ports[port].MAC, VLAN: r.Ports[port].VLAN}
		link, _, _ := craft.Unframe(s.Frame)
		if s.Port != port || link != want || !craft.Same(s.Packet(), packets[i]) {
			r.Errorf("got  %v\nwant %v\n%x\n%x",
				s, Sent{Port: port, Frame: want.Frame(packets[i])}, s.Frame, want.Frame(packets[i]))
		}
	}
}

// Joined checks that no fragment is longer than most, and returns them as one frame.
func (r *Rig) Joined(out []Sent, most int) []Sent {
	r.Helper()
	var pieces [][]byte
	for _, s := range out {
		pieces = append(pieces, s.Packet())
		if len(s.Packet()) > most {
			r.Errorf("%v is longer than %d", s, most)
		}
	}
	whole, err := craft.Join(pieces)
	if err != nil {
		r.Fatalf("%v: %v, %v", err, out, r.Verdicts())
	}
	link, _, _ := craft.Unframe(out[0].Frame)
	return []Sent{{out[0].Port, link.Frame(whole), out[0].Link}}
}

// Edited returns a packet with bytes changed from an offset on, and a good IPv4 header checksum.
func Edited(packet []byte, at int, values ...byte) []byte {
	packet = slices.Clone(packet)
	copy(packet[at:], values)
	return craft.Mend(packet)
}

// ExpectVerdicts checks the counters that are not zero.
func (r *Rig) ExpectVerdicts(want map[string]uint64) {
	r.Helper()
	if got := r.Verdicts(); !maps.Equal(got, want) {
		r.Errorf("counted %v, want %v", got, want)
	}
}
