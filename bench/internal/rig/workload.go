//go:build linux

package rig

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"softwired/bench/internal/load"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
)

var (
	smallest = []int{46} // fills a 64-byte frame
	imix     = slices.Concat(slices.Repeat([]int{46}, 7), slices.Repeat([]int{576}, 4), []int{1460})
)

// A recipe is a config, and the traffic to make for it.
type recipe struct {
	name  string
	write func(dir string) (path string, err error)
	shape shape
	flows int
}

// A shape makes the packets of one flow.
type shape func(f *traffic.Flow, random *rand.Rand) (down, up []traffic.Exchange)

// sized is UDP whose packets on the internet's side have one of these sizes.
func sized(sizes []int) shape {
	return func(f *traffic.Flow, random *rand.Rand) (down, up []traffic.Exchange) {
		size := sizes[random.IntN(len(sizes))]
		return []traffic.Exchange{f.Down(size)}, []traffic.Exchange{f.Up(size)}
	}
}

func pings(f *traffic.Flow, _ *rand.Rand) (down, up []traffic.Exchange) { return f.Pings() }

// fragments have an identification from the subscriber's port set, which the relay therefore leaves as it is.
func fragments(f *traffic.Flow, _ *rand.Rand) (down, up []traffic.Exchange) {
	return f.Fragments(f.Subscriber.Port())
}

// everyday is IMIX, half of it TCP, with SYNs, pings and fragmented datagrams.
func everyday(f *traffic.Flow, random *rand.Rand) (down, up []traffic.Exchange) {
	switch percent := random.IntN(100); {
	case percent < 5:
		return f.SYNs()
	case percent < 8:
		return f.Pings()
	case percent < 10:
		return fragments(f, random)
	}
	f.TCP = random.IntN(2) == 0
	return sized(imix)(f, random)
}

const dmr, brAddress = `dmr = "2001:db8:ffff::/64"`, `br_address = "2001:db8:ffff::1"`

var recipes = []recipe{
	{"map-t", mapConfig("map-t", dmr, 16), sized(smallest), 1 << 14},
	{"map-t-imix", mapConfig("map-t", dmr, 16), sized(imix), 1 << 12},
	{"map-t-everyday", mapConfig("map-t", dmr, 16), everyday, 1 << 12},
	{"map-t-echo", mapConfig("map-t", dmr, 16), pings, 1 << 14},
	{"map-t-fragments", mapConfig("map-t", dmr, 16), fragments, 1 << 11},
	{"map-e", mapConfig("map-e", brAddress, 16), sized(smallest), 1 << 14},
	{"lw4o6-1m", lw4o6Config, sized(smallest), 1 << 18},
}

func writeFile(path string, fill func(io.Writer)) (string, error) {
	var text bytes.Buffer
	fill(&text)
	return path, os.WriteFile(path, text.Bytes(), 0o644)
}

func mapConfig(mode, keys string, eaLength int) func(string) (string, error) {
	return func(dir string) (string, error) {
		return writeFile(filepath.Join(dir, "domain.toml"), func(w io.Writer) {
			fmt.Fprintf(w, "[[domain]]\nname = \"bench\"\nmode = %q\n%s\n", mode, keys)
			for i := range 1000 {
				fmt.Fprintf(w, "[[domain.rule]]\nipv4_prefix = \"100.%d.%d.0/24\"\nipv6_prefix = \"3fff:%x::/40\"\n"+
					"ea_length = %d\n", 64+i>>8, i&255, i, eaLength)
			}
		})
	}
}

const lw4o6Domain = "[[domain]]\nname = \"bench\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8:ffff::1\"\n"

// writeBindings writes 64 bindings for each of 16,384 addresses.
func writeBindings(w io.Writer) {
	fmt.Fprintln(w, "ipv4,psid,psid_length,ipv6")
	for i := range 1 << 20 {
		fmt.Fprintf(w, "100.64.%d.%d,%d,6,3fff:%x:%x::1\n", i>>14, i>>6&255, i&63, i&0xfff, i>>12)
	}
}

func lw4o6Config(dir string) (string, error) {
	if _, err := writeFile(filepath.Join(dir, "bindings.csv"), writeBindings); err != nil {
		return "", err
	}
	return writeFile(filepath.Join(dir, "domain.toml"), func(w io.Writer) {
		fmt.Fprint(w, lw4o6Domain, `bindings_file = "bindings.csv"`)
	})
}

// A workload is a config that runs on the rig, and frames for each port.
type workload struct {
	name   string
	config *config.Config
	flows  []traffic.Flow
	frames [2][][]byte
	wanted [2]map[string]bool // what each direction may turn into

	isAwkward bool // its frames may be mixed with others
}

func mac(port, station int) [6]byte { return [6]byte{2, 0, 0, 0, byte(4 + 2*port), byte(station)} }

// portsOf returns the first link of each side.
func portsOf(c *config.Config) [2]*config.Link {
	return [2]*config.Link{c.First(pktio.Internet), c.First(pktio.Access)}
}

// link returns the header of frames that come into a port.
func (w *workload) link(port int) craft.Link {
	return craft.Link{Dst: mac(port, 1), Src: mac(port, 2), VLAN: portsOf(w.config)[port].VLAN}
}

func (r *rig) prepare(from recipe) (*workload, error) {
	path, err := from.write(r.dir)
	if err != nil {
		return nil, err
	}
	w := &workload{name: from.name, wanted: [2]map[string]bool{{}, {}}}
	if w.config, err = r.adapt(path); err != nil {
		return nil, err
	}
	random := rand.New(rand.NewPCG(1, 1))
	if w.flows, err = traffic.Flows(w.config.Table, from.flows, random); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, f := range w.flows {
		down, up := from.shape(&f, random)
		for port, exchanges := range [2][]traffic.Exchange{down, up} {
			for _, x := range exchanges {
				w.frames[port] = append(w.frames[port], w.link(port).Frame(x.In))
				w.wanted[port][string(craft.Anonymous(x.Out))] = true
			}
		}
	}
	return w, nil
}

// adapt keeps a config's domains, VLANs and MTUs, and puts them on the rig's links.
func (r *rig) adapt(path string) (*config.Config, error) {
	c, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	m := model.Config{
		DPDK:       model.DPDK{Lcores: model.Cores{r.forwarderCore}, EALArgs: []string{lendingFlag}},
		Management: model.Management{Socket: r.managementSocket(), StateDir: filepath.Join(r.dir, "state")},
		Ports:      model.Ports{Internet: r.port(c, 0), Access: r.port(c, 1)},
		Domains:    c.Model.Domains,
	}
	for i, d := range c.Domains {
		m.Domains[i].DHCP = nil
		if d.BindingsFile != "" {
			m.Domains[i].BindingsFile, _ = filepath.Abs(d.BindingsFile)
		}
	}
	path = filepath.Join(r.dir, "relay.toml")
	if err := os.WriteFile(path, []byte(m.TOML()), 0o644); err != nil {
		return nil, err
	}
	return config.Load(path)
}

func (r *rig) port(c *config.Config, i int) *model.Link {
	given := portsOf(c)[i]
	own := func(a netip.Addr, pattern string) netip.Prefix {
		a = cmp.Or(a, netip.MustParseAddr(fmt.Sprintf(pattern, i+1)))
		return netip.PrefixFrom(a, a.BitLen())
	}
	port := &model.Link{
		Device: r.device(i), MTU: &given.MTU, MAC: mac(i, 1), GatewayMAC: mac(i, 2),
		IPv4: own(given.IPv4, "198.51.100.%d"), IPv6: own(given.IPv6, "2001:db8:eeee:%d::1"),
	}
	if given.VLAN != 0 {
		port.VLAN = &given.VLAN
	}
	return port
}

// check holds a frame of the relay's output against what the traffic should turn into.
// With awkward traffic, only whole UDP is checked.
func (w *workload) check(cameAt pktio.Port, frame []byte) error {
	port := load.LinkTo(cameAt) - 1
	link, _, packet := craft.Unframe(frame)
	text := describe.Frame(frame)
	isPlain := strings.Contains(text, "UDP") && !strings.Contains(text, "ICMP") && !strings.Contains(text, "fragment")
	if w.isAwkward && !isPlain || link.Dst == mac(port, 2) && w.wanted[1-port][string(craft.Anonymous(packet))] {
		return nil
	}
	return fmt.Errorf("%s: %s", w.name, text)
}
