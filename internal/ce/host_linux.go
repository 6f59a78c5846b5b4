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
	"go.uber.org/zap"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A host is the kernel's side of the CE. Addresses and routes are on the device, and so go away with
// the process however it ends. What a crash leaves, the next start removes.
type host struct {
	*config.CE
	device  tun.Device
	link    netlink.Link
	mtu     int
	log     *zap.Logger
	sysctls *sysctls
	undo    undoList

	firewall     *firewall // nil until IPv6 is forwarded
	stopFirewall func()
}

// A undoList is what to undo, first to last.
type undoList []func()

func (u *undoList) add(f func()) { *u = append(*u, f) }

func (u *undoList) run() {
	for _, f := range slices.Backward(*u) {
		f()
	}
	*u = nil
}

func openHost(c *config.Config, log *zap.Logger) (h *host, err error) {
	h = &host{CE: c.CE, mtu: c.MTU(pktio.Access), log: log, stopFirewall: func() {}}
	if wan, err := net.InterfaceByName(cmp.Or(h.DHCPv6, h.DHCPv4)); err == nil {
		h.mtu = min(h.mtu, wan.MTU)
	}
	// The device takes whatever the WAN can bring. The routes into it have the softwire's MTU.
	if h.device, err = tun.CreateTUN(h.Interface, largestIn); err != nil {
		fix := "check that /dev/net/tun exists"
		if errors.Is(err, fs.ErrPermission) {
			err = errors.New("permission denied")
			fix = "run as root"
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
	if h.sysctls, err = openSysctls(h.Interface); err != nil {
		h.close()
		return nil, fmt.Errorf("[ce]: cannot start the shell that is to undo the CE's settings: %w", err)
	}
	clearFirewall := func() { removeTable(h.table(firewallTable)) }
	h.undo.add(clearFirewall)
	h.undo.add(func() { h.stopFirewall() })
	h.undo.add(h.sysctls.restore)
	if !h.Firewall {
		clearFirewall()
	}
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
		if slices.ContainsFunc(addresses, func(have net.Addr) bool {
			return strings.HasPrefix(have.String(), a.String()+"/")
		}) {
			return &iface
		}
	}
	return nil
}

func network(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func addAddress(link netlink.Link, a netip.Addr) (undo func(), err error) {
	address := &netlink.Addr{IPNet: network(netip.PrefixFrom(a, a.BitLen())), Flags: unix.IFA_F_NODAD}
	if err := netlink.AddrReplace(link, address); err != nil {
		return func() {}, fmt.Errorf("cannot give %s the address %s: %w; check that its family is not turned off",
			link.Attrs().Name, a, err)
	}
	return func() { _ = netlink.AddrDel(link, address) }, nil
}

// A softwireSetup is the set-up of one softwire. It keeps the first error, and then does nothing more.
type softwireSetup struct {
	*host
	relay netip.Addr
	outer *maskedAddress // nil unless the softwire's packets are forwarded through the device
	undo  undoList
	err   error
}

// setUp has the host send a softwire's packets to the pump.
func (h *host) setUp(s *Softwire, p *pump) (takeDown func(), err error) {
	first := s.Subscribers[0]
	subscribers := s.Subscribers
	nat := h.natOptions(s.ipv4())
	domain := s.Table.Domains()[slices.IndexFunc(s.Table.Domains(), func(d rules.Domain) bool {
		return d.Name == first.Domain
	})]
	cgn := cmp.Or(s.CGN, h.CGN)
	usesCGN := s.CGN.IsValid() || domain.Mode == rules.SAM && cgn.BitLen() == first.OuterAddress.BitLen()
	if usesCGN && s.ipv4() == nil {
		subscribers = append(slices.Clip(subscribers), privateOnly(&domain, first.OuterAddress))
	}
	engine := relay.NewEdge(relay.EdgeOptions{
		Table: s.Table, Subscribers: subscribers, MTU: min(cmp.Or(domain.MTU, h.mtu), h.mtu), Send: p.send,
		Mesh: h.Mesh, Unmeshed: s.Unmeshed, CGN: cgn, UsesCGN: usesCGN, NAT: *nat,
	}, rand.Uint64())
	w := &softwireSetup{host: h, relay: cmp.Or(domain.BRAddress, domain.DMR.Addr())}
	w.undo.add(h.clearRules)
	socket := w.wireOuter(engine, p)
	for _, sub := range engine.Subscribers {
		w.wireInner(sub, engine.Home(sub), nat.Router)
	}
	if w.err != nil {
		w.undo.run()
		return nil, w.err
	}
	p.use(engine, socket)
	w.undo.add(func() { p.use(nil, nil) })
	return w.undo.run, nil
}

// natOptions keeps the public address off the host, unless that is a host with a whole address, or has it already.
// The LAN's packets to it then reach the NAT, and it cannot clash with the LAN's own addresses.
func (h *host) natOptions(sub *rules.Subscriber) *relay.NATOptions {
	o := &relay.NATOptions{
		Router: relay.B4(), EndpointIndependent: h.EndpointIndependent, KeepsPortsApart: !h.SharePorts,
	}
	if sub != nil && sub.Ports.Length == 0 && (h.Host || owner(sub.Inner.Addr()) != nil) {
		o.Router = sub.Inner.Addr()
	}
	for _, f := range h.Forwards {
		o.Forwards = append(o.Forwards, relay.Forward{
			Protocol: map[string]uint8{"tcp": unix.IPPROTO_TCP, "udp": unix.IPPROTO_UDP}[f.Protocol],
			Port:     uint16(f.Port),
			To:       f.To,
		})
	}
	return o
}

// wireOuter brings the packets that come for the subscriber's outer addresses to the pump.
func (w *softwireSetup) wireOuter(engine *relay.Edge, p *pump) (socket *tunnelSocket) {
	sub := engine.Subscribers[0]
	own := sub.OuterAddress
	mask := net.IPMask(engine.Home(sub).OuterMask)
	length, prefixLike := mask.Size()
	sameFamily := slices.ContainsFunc(engine.Subscribers, func(sub rules.Subscriber) bool {
		return sub.InnerAddress.Is4() == own.Is4()
	})
	switch iface := owner(own); {
	case iface != nil && sub.Mode.Translates():
		w.err = fmt.Errorf("[ce]: %s has %s, which is the CE's to translate; take it off that interface",
			iface.Name, own)
	case iface != nil:
		via := ""
		if sameFamily { // or the route into the tunnel would take the tunnel's own packets
			via = iface.Name
		}
		socket, w.err = openTunnelSocket(own, via, engine.Subscribers, p.process)
		if w.err == nil {
			w.undo.add(socket.close)
		}
	case sameFamily || own.Is4():
		w.err = fmt.Errorf("[ce]: the tunnel ends at %s, which no interface has; "+
			"give it to the one that faces the access network", own)
	case prefixLike != 0 && length > 64:
		w.outer = &maskedAddress{own, mask}
		w.forward(own)
		w.route(&netlink.Route{Dst: network(netip.PrefixFrom(own, length).Masked())})
	default:
		// Its addresses are strewn over the LAN's prefixes, so only their interface ID can tell them.
		w.outer = &maskedAddress{own, mask}
		w.forward(own)
		w.route(&netlink.Route{Dst: network(netip.PrefixFrom(netip.IPv6Unspecified(), 0)), Table: int(w.mark())})
		rule := netlink.NewRule()
		rule.Family = netlink.FAMILY_V6
		rule.Mark = w.mark()
		rule.Table = int(w.mark())
		rule.Priority = rulePriority
		stop, err := w.markOuter(w.outer)
		w.undo.add(stop)
		w.err = cmp.Or(w.err, err)
		if w.err == nil {
			w.err = explain("add a routing rule", netlink.RuleAdd(rule))
		}
	}
	return socket
}

// wireInner routes a family into the device.
func (w *softwireSetup) wireInner(sub rules.Subscriber, home relay.Home, router netip.Addr) {
	own := sub.Inner.Addr()
	if own.Is4() {
		own = router
	} else if !sub.Inner.IsSingleIP() {
		own = own.Next()
	}
	if owner(own) == nil && w.err == nil {
		undo, err := addAddress(w.link, own)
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
}

func (w *softwireSetup) route(r *netlink.Route) {
	r.LinkIndex = w.link.Attrs().Index
	if w.err == nil {
		w.err = explain(fmt.Sprintf("add a route for %s", r.Dst), netlink.RouteAddEcmp(r))
		w.undo.add(func() { _ = netlink.RouteDel(r) })
	}
}

func explain(what string, err error) error {
	if err != nil {
		return fmt.Errorf("cannot %s: %w; run as root, on a kernel with nftables and policy routing", what, err)
	}
	return nil
}

// forward turns on forwarding in an address's family, until the CE stops.
func (w *softwireSetup) forward(a netip.Addr) {
	change := func(path, from, to string) {
		if w.err == nil {
			w.err = explain("set "+path, w.sysctls.change(path, from, to))
		}
	}
	if a.Is4() {
		change("/proc/sys/net/ipv4/ip_forward", "0", "1")
		return
	}
	if w.err == nil {
		w.err = w.guard(w.relay, w.outer)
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
