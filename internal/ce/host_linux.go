package ce

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// insideAddress is the router's own when its public address is shared, and so must not be local:
// others have it too (RFC 7335).
var insideAddress = netip.MustParseAddr("192.0.0.2")

// A host is the kernel's side of the CE. Addresses and routes are on the device, and so go away with
// the process however it ends. What a crash leaves, the next start removes.
type host struct {
	*config.CE
	device tun.Device
	link   netlink.Link
	mtu    int
	undo   undoing
}

// An undoing is what to undo, first to last.
type undoing []func()

func (u *undoing) add(f func()) { *u = append(*u, f) }

func (u *undoing) run() {
	for _, f := range slices.Backward(*u) {
		f()
	}
	*u = nil
}

func openHost(c *config.Config) (h *host, err error) {
	h = &host{CE: c.CE, mtu: c.MTU(pktio.Access)}
	if wan, err := net.InterfaceByName(h.DHCPv6); err == nil {
		h.mtu = min(h.mtu, wan.MTU)
	}
	if h.device, err = tun.CreateTUN(h.Interface, h.mtu); err != nil {
		fix := "check that /dev/net/tun exists"
		if errors.Is(err, fs.ErrPermission) {
			err, fix = errors.New("permission denied"), "run as root"
		} else if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EINVAL) {
			fix = "stop the CE that has it, or give interface another name"
		}
		return nil, fmt.Errorf("[ce]: cannot make the TUN device %q: %w; %s", h.Interface, err, fix)
	}
	go func() {
		for range h.device.Events() { // it blocks if nobody listens
		}
	}()
	h.undo.add(func() { h.device.Close() })
	h.clearRules()
	if h.link, err = netlink.LinkByName(h.Interface); err == nil {
		const addrGenNone = 1
		_ = netlink.LinkSetIP6AddrGenMode(h.link, addrGenNone)
		_ = os.WriteFile("/proc/sys/net/ipv4/conf/"+h.Interface+"/rp_filter", []byte("0"), 0)
		err = netlink.LinkSetUp(h.link)
	}
	if err != nil {
		h.close()
		return nil, fmt.Errorf("[ce]: cannot bring %q up: %w; run as root", h.Interface, err)
	}
	return h, nil
}

func (h *host) close() { h.undo.run() }

// owner returns the interface that has an address, or nil.
func owner(a netip.Addr) *net.Interface {
	interfaces, _ := net.Interfaces()
	for _, iface := range interfaces {
		addresses, _ := iface.Addrs()
		if slices.ContainsFunc(addresses, func(have net.Addr) bool { return strings.HasPrefix(have.String(), a.String()+"/") }) {
			return &iface
		}
	}
	return nil
}

func network(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func (h *host) addAddress(a netip.Addr) (undo func(), err error) {
	address := &netlink.Addr{IPNet: network(netip.PrefixFrom(a, a.BitLen())), Flags: unix.IFA_F_NODAD}
	if err := netlink.AddrReplace(h.link, address); err != nil {
		return func() {}, fmt.Errorf("cannot give %s the address %s: %w; check that its family is not turned off", h.Interface, a, err)
	}
	return func() { _ = netlink.AddrDel(h.link, address) }, nil
}

// A wiring is the set-up of one softwire. It keeps the first error, and then does nothing more.
type wiring struct {
	*host
	undo undoing
	err  error
}

// setUp has the host send a softwire's packets to the pump.
func (h *host) setUp(s *Softwire, p *pump) (takeDown func(), err error) {
	first := s.Subscribers[0]
	domain := s.Table.Domains()[slices.IndexFunc(s.Table.Domains(), func(d rules.Domain) bool { return d.Name == first.Domain })]
	engine := relay.NewEdge(relay.EdgeOptions{
		Table: s.Table, Subscribers: s.Subscribers, MTU: min(cmp.Or(domain.MTU, h.mtu), h.mtu), Mesh: h.Mesh, CGN: h.CGN, Send: p.send,
	}, rand.Uint64())
	w := &wiring{host: h}
	w.undo.add(h.clearRules)
	socket := w.wireOuter(s, engine, p)
	for _, sub := range s.Subscribers {
		w.wireInner(sub, engine.Home(sub))
	}
	if w.err != nil {
		w.undo.run()
		return nil, w.err
	}
	p.use(engine, socket)
	w.undo.add(func() { p.use(nil, nil) })
	return w.undo.run, nil
}

// wireOuter brings the packets that come for the subscriber's outer addresses to the pump.
func (w *wiring) wireOuter(s *Softwire, engine *relay.Edge, p *pump) (socket *tunnelSocket) {
	sub := s.Subscribers[0]
	own, mask := sub.OuterAddress, net.IPMask(engine.Home(sub).OuterMask)
	length, prefixLike := mask.Size()
	sameFamily := slices.ContainsFunc(s.Subscribers, func(sub rules.Subscriber) bool { return sub.InnerAddress.Is4() == own.Is4() })
	switch iface := owner(own); {
	case iface != nil && sub.Mode.Translates():
		w.err = fmt.Errorf("[ce]: %s has %s, which is the CE's to translate; take it off that interface", iface.Name, own)
	case iface != nil:
		via := ""
		if sameFamily { // or the route into the tunnel would take the tunnel's own packets
			via = iface.Name
		}
		if socket, w.err = openTunnelSocket(own, via, s.Subscribers, p.process); w.err == nil {
			w.undo.add(socket.close)
		}
	case sameFamily || own.Is4():
		w.err = fmt.Errorf("[ce]: the tunnel ends at %s, which no interface has; give it to the one that faces the access network", own)
	case prefixLike != 0 && length > 64:
		w.forward(own)
		w.route(&netlink.Route{Dst: network(netip.PrefixFrom(own, length).Masked())})
	default:
		// Its addresses are strewn over the LAN's prefixes, so only their interface ID can tell them.
		w.forward(own)
		w.route(&netlink.Route{Dst: network(netip.PrefixFrom(netip.IPv6Unspecified(), 0)), Table: int(w.mark())})
		rule := netlink.NewRule()
		rule.Family, rule.Mark, rule.Table, rule.Priority = netlink.FAMILY_V6, w.mark(), int(w.mark()), rulePriority
		w.err = cmp.Or(w.err, explain("add a routing rule", netlink.RuleAdd(rule)), w.markOuter(own, mask))
	}
	return socket
}

// wireInner routes a family into the device, with NAT if that is IPv4.
func (w *wiring) wireInner(sub rules.Subscriber, home relay.Home) {
	own := sub.Inner.Addr()
	if home.FirstPort != 0 {
		own = insideAddress
	} else if own.Is6() && !sub.Inner.IsSingleIP() {
		own = own.Next()
	}
	if owner(own) == nil && w.err == nil {
		undo, err := w.addAddress(own)
		w.undo.add(undo)
		w.err = err
	}
	if !w.Host {
		w.forward(own)
	}
	everything := []string{"0.0.0.0/0", "::/0"}[own.BitLen()/128:][:1]
	if sub.OuterAddress.Is4() == own.Is4() { // two halves outrank the default route that the tunnel itself needs
		everything = []string{"0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"}[own.BitLen()/128*2:][:2]
	}
	for _, prefix := range everything {
		w.route(&netlink.Route{Dst: network(netip.MustParsePrefix(prefix)), MTU: home.MTU, Priority: 1})
	}
	if own.Is4() && w.err == nil {
		w.undo.add(func() { forgetFlows(sub.Inner.Addr()) })
		w.err = w.addNAT(sub.Inner, home)
	}
}

func (w *wiring) route(r *netlink.Route) {
	if r.LinkIndex = w.link.Attrs().Index; w.err == nil {
		w.err = explain(fmt.Sprintf("add a route for %s", r.Dst), netlink.RouteAddEcmp(r))
		w.undo.add(func() { _ = netlink.RouteDel(r) })
	}
}

func explain(what string, err error) error {
	if err != nil {
		return fmt.Errorf("cannot %s: %w; run as root, on a kernel with nftables, NAT and policy routing", what, err)
	}
	return nil
}

// forward turns on forwarding in an address's family, until the CE stops.
func (w *wiring) forward(a netip.Addr) {
	change := func(path, from, to string) {
		if now, _ := os.ReadFile(path); w.err == nil && strings.TrimSpace(string(now)) == from {
			w.err = explain("set "+path, os.WriteFile(path, []byte(to), 0))
			w.host.undo.add(func() { _ = os.WriteFile(path, now, 0) })
		}
	}
	if a.Is4() {
		change("/proc/sys/net/ipv4/ip_forward", "0", "1")
		return
	}
	const all = "/proc/sys/net/ipv6/conf/all/forwarding"
	if now, _ := os.ReadFile(all); strings.TrimSpace(string(now)) == "0" {
		// A router ignores advertisements unless told otherwise, and would lose its default route.
		paths, _ := filepath.Glob("/proc/sys/net/ipv6/conf/*/accept_ra")
		for _, path := range paths {
			change(path, "1", "2")
		}
		change(all, "0", "1")
	}
}
