// Package rules does the address arithmetic of every mode. It answers one question, and knows
// nothing of packets: where on the access network is the holder of this address and port?
//
// Build turns domains into an immutable Table. The modes differ only in the constants it works
// out, so there is one lookup for all of them.
package rules

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// A Mode is a mapping crossed with a carrier.
type Mode string

// The modes, as a config spells them.
const (
	MAPT        Mode = "map-t"
	MAPE        Mode = "map-e"
	FourViaSix  Mode = "4via6"
	FourRDT     Mode = "4rd-t"
	FourRDE     Mode = "4rd-e"
	DIVIPD      Mode = "divi-pd"
	DIVIPDE     Mode = "divi-pd-e"
	FourOverSix Mode = "4over6"
	LW4o6       Mode = "lw4o6"
	SAM         Mode = "sam"
	SixRD       Mode = "6rd"
	SIIT        Mode = "siit"
)

// Translates reports whether the mode rewrites headers (RFC 7915). The others tunnel.
func (m Mode) Translates() bool {
	return m == MAPT || m == FourViaSix || m == FourRDT || m == DIVIPD || m == SIIT
}

// HasBindings reports whether the mode lists its subscribers instead of computing them.
func (m Mode) HasBindings() bool { return m == FourOverSix || m == LW4o6 }

// A Domain is a set of subscribers who share a mode and a packet policy.
// Each field is the config key of the same name; a mode ignores those it does not have.
type Domain struct {
	Name string
	Mode Mode

	DMR        netip.Prefix
	BRAddress  netip.Addr
	AFTRPrefix netip.Prefix
	LegacyIID  bool // iid = "legacy"
	PlainIID   bool // iid = "plain"
	IPv4IID    bool // iid = "ipv4"
	Rules      []Rule

	PSIDOffset     int
	Bindings       []Binding
	BindingsFile   string     // names the source of the bindings that have a Line, in errors
	Customers      *Customers // of the Bindings; may be nil
	IPv4Pools      []netip.Prefix
	AllowedSources []netip.Prefix
	DHCP           DHCP

	Policy
}

// DHCP is what becomes of a domain's DHCP requests. The zero value takes none. It has arrays, with
// unset values at their ends, so that it can be compared.
type DHCP struct {
	Server       netip.AddrPort
	MoreServers  [3]netip.AddrPort
	RelayAddress netip.Addr

	// With no Server and a LeaseTime, the relay is the server.
	LeaseTime  time.Duration
	PSIDLength int

	Leases, PrefixLength int             // the most leases for each IPv6 prefix of that length
	Relays               [8]netip.Prefix // DHCPv6 relays that are believed, besides those on a link
}

// On reports whether the domain takes DHCP requests.
func (d *DHCP) On() bool { return d.Server.IsValid() || d.LeaseTime > 0 }

// Servers returns the servers' addresses. When the relay is the server, it is known by the address that
// RFC 6333 sets aside for a tunnel's far end, which is the same on every relay of a cluster.
func (d *DHCP) Servers() []netip.AddrPort {
	if !d.Server.IsValid() {
		return []netip.AddrPort{netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 0, 1}), 67)}
	}
	return slices.DeleteFunc(append([]netip.AddrPort{d.Server}, d.MoreServers[:]...), func(a netip.AddrPort) bool {
		return !a.IsValid()
	})
}

// Subscriber returns the prefix against which the leases of an IPv6 address count.
func (d *DHCP) Subscriber(a netip.Addr) netip.Prefix {
	return netip.PrefixFrom(a, d.PrefixLength).Masked()
}

// Policy is how the relay treats a domain's packets. The table only carries it.
type Policy struct {
	MTU                 int // 0: the access port's
	LowestIPv6MTU       int // 0: MTU, or 1280 in siit
	TCPMSS              int // 0: no clamp
	NoHairpin           bool
	ICMPSource          netip.Addr // unset: the internet port's address
	ICMPOnDrop          bool
	InnerFragmentation  bool
	SetsDSCP            bool // or else it is copied
	DSCP                int
	FlowLabel, IgnoreDF bool
	NoTunnelErrors      bool
	AllowPrivate        bool // under the well-known prefix, and in 6to4
	NameRouters         bool // in the ICMP errors that it translates
	RewriteFragmentIDs  bool
	SubscriberRate      uint64 // in bits a second; 0: no limit
}

// A Rule maps a block of addresses. Each field is the config key of the same name.
type Rule struct {
	IPv4Prefix, IPv6Prefix       netip.Prefix
	GlobalPrefix, TransitPrefix  netip.Prefix
	EALength                     int
	PSIDOffset, PSID, PSIDLength int
	CEPrefixLength               int // 0: unknown to the relay
	Suffix, SuffixLength         int
	AFTRPrefix                   netip.Prefix
	SharingRatio                 int
	ContiguousPorts              int
}

// A Binding gives one subscriber an IPv4 address or a share of one. It holds arrays, not netip
// values, so that a million of them are small and the collector has no pointers to follow.
type Binding struct {
	IPv4       [4]byte
	IPv6       [16]byte
	BRAddress  [16]byte // zero: the domain's
	PSID       uint16
	PSIDLength uint8
	Line       int32 // in the domain's BindingsFile, or 0
}

// An Error is a fault in the domains given to Build.
type Error struct {
	Domain  int    // index into the domains
	Rule    int    // from 1; 0 if the fault is not in a rule
	Binding int    // from 1; 0 if the fault is not in a binding
	Place   string // the same, in words
	Problem string
}

func (e *Error) Error() string { return e.Place + ": " + e.Problem }

// origin is where a rule or binding was declared.
type origin struct{ domain, rule, binding int }

func (o origin) describe(domains []Domain) string {
	d := &domains[o.domain]
	place := fmt.Sprintf("domain %q", d.Name)
	switch {
	case o.rule > 0:
		return fmt.Sprintf("%s, rule %d", place, o.rule)
	case o.binding == 0:
		return place
	case d.Bindings[o.binding-1].Line > 0:
		return fmt.Sprintf("%s, %s line %d", place, d.BindingsFile, d.Bindings[o.binding-1].Line)
	}
	return fmt.Sprintf("%s, binding %d", place, o.binding)
}
