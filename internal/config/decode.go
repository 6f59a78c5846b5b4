package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"softwired/internal/config/model"
	"softwired/rules"
)

// What a good value looks like, for the keys whose text is read here and whose meaning is checked by Validate.
const (
	wantPrefix       = `an address and its length, such as "192.0.2.0/24" or "2001:db8::/40", with no leading zeros`
	wantMAC          = `a unicast MAC address, such as "02:00:00:00:04:01"`
	wantPorts        = `a port up to 65535, or a range such as "1900-1901", the lower first`
	wantIdleSleep    = `a time of at most 100ms, such as "1ms"`
	wantMetrics      = `an address and port, such as "127.0.0.1:9464"`
	wantCollector    = `an address, with a port if that is not 6343, such as "192.0.2.10:6343"`
	wantServer       = `the server's IPv4 address, and its port if not 67, such as "192.0.2.10"`
	wantRelayAddress = `an IPv4 address of this host, such as "192.0.2.11"`
	wantForward      = `an IPv4 address and port, such as "192.168.1.2:80"`
	wantDelegated    = `the delegated prefix, such as "2001:db8:12:3400::/56", or this host's address`
	wantInterface    = `an interface's name, of at most 15 letters, digits and dashes`
)

// A version is an IP version.
type version int

const anyVersion version = 0

var (
	wantAddress = map[version]string{
		anyVersion: `an address with no length`,
		4:          `an IPv4 address such as "192.0.2.7"`,
		6:          `an IPv6 address such as "2001:db8::1"`,
	}
	exampleAddress = map[version]string{4: "198.51.100.1/24", 6: "2001:db8:eeee:6::1/64"}
)

func wantOwnAddress(v version) string {
	return fmt.Sprintf("the port's IPv%d address and its length, such as %q", v, exampleAddress[v])
}

// Decode turns TOML into a model. It refuses unknown keys and values that cannot be read, and leaves
// what the values mean to Validate.
func Decode(text string) (*model.Config, error) {
	values, err := parseTOML(text)
	if err != nil {
		return nil, err
	}
	top := section{topPlace(), values}
	top.allow(model.Names[model.Config]())
	m := &model.Config{
		CE:         optional(top.table("ce"), decodeCE),
		DPDK:       decodeDPDK(top.table("dpdk")),
		Management: decodeManagement(top.table("management")),
		Cluster:    optional(top.table("cluster"), decodeCluster),
		API:        optional(top.table("api"), decodeAPI),
		Ports:      decodePorts(top.table("port")),
		Links:      tables(top, "link", decodeLink),
		Filters:    tables(top, "filter", decodeFilter),
		Limits:     decodeLimits(top.table("limits")),
		SFlow:      optional(top.table("sflow"), decodeSFlow),
		PortUsage:  optional(top.table("port_usage"), decodePortUsage),
		Domains:    tables(top, "domain", decodeDomain),
	}
	return m, top.err()
}

func decodeDPDK(s section) model.DPDK {
	s.allow(model.Names[model.DPDK]())
	if s.isEmptyList("lcores") {
		s.fail("lcores", "lcores is empty; name a core for each worker, such as [2, 3]")
	}
	cores := model.AutoCores
	if text, _ := s.values["lcores"].(string); !strings.EqualFold(strings.TrimSpace(text), "auto") {
		cores = list(s, "lcores", `[2, 3], or "auto"`, toInt)
	}
	return model.DPDK{
		Lcores:    cores,
		EALArgs:   s.strings("eal_args"),
		IdleSleep: parsed(s, "idle_sleep", wantIdleSleep, unmarshal[model.Duration]),
	}
}

func decodeManagement(s section) model.Management {
	s.allow(model.Names[model.Management]())
	return model.Management{
		Socket:     s.text("socket"),
		Metrics:    s.described("metrics", wantMetrics),
		StateDir:   s.text("state_dir"),
		RouteTable: s.number("route_table"),
		History:    s.duration("history"),
	}
}

func decodeCluster(s section) model.Cluster {
	s.allow(model.Names[model.Cluster]())
	return model.Cluster{
		Etcd:     s.strings("etcd"),
		Prefix:   s.text("prefix"),
		CAFile:   s.text("ca_file"),
		CertFile: s.text("cert_file"),
		KeyFile:  s.text("key_file"),

		Name:             s.text("name"),
		SharedConfig:     s.flag("shared_config"),
		DHCPRelayAddress: parsed(s, "dhcp_relay_address", wantRelayAddress, netip.ParseAddr),
	}
}

func decodeCE(s section) model.CE {
	s.allow(model.Names[model.CE]())
	ce := model.CE{
		Interface:  s.described("interface", wantInterface),
		Prefix:     parsed(s, "prefix", wantDelegated, parseDelegated),
		DHCPv6:     s.described("dhcpv6", wantInterface),
		DHCPv4:     s.described("dhcpv4", wantInterface),
		Mesh:       s.flag("mesh"),
		Host:       s.flag("host"),
		CGNAddress: s.address("cgn_address", anyVersion),
		Filtering:  s.word("filtering"),
		SharePorts: s.flag("share_ports"),
		UPnP:       s.flag("upnp"),
		Forwards:   tables(s, "forward", decodeForward),
	}
	if !s.isEmptyList("port_mapping") {
		ce.PortMapping = s.oneOrMore("port_mapping")
	}
	return ce
}

func decodeForward(s section) model.Forward {
	s.allow(model.Names[model.Forward]())
	return model.Forward{
		Protocol: strings.ToLower(s.text("protocol")),
		Port:     s.number("port"),
		To:       parsed(s, "to", wantForward, netip.ParseAddrPort),
	}
}

// portKeys are those of a link, less the two that a port's name stands for.
var portKeys = model.Names[model.Link]()[2:]

func decodePorts(s section) model.Ports {
	s.allow(model.Names[model.Ports]())
	decodePort := func(s section) model.Link {
		s.allow(portKeys)
		return decodeLink(s)
	}
	return model.Ports{
		Internet: optional(s.table("internet"), decodePort),
		Access:   optional(s.table("access"), decodePort),
	}
}

func decodeLink(s section) model.Link {
	s.allow(model.Names[model.Link]())
	name := s.nonEmpty("name")
	s.place = s.named("link", name)
	gateways := func(key string, v version) []netip.Addr {
		return parseEach(s, key, s.oneOrMore(key), wantAddress[v], netip.ParseAddr)
	}
	l := model.Link{
		Name:          name,
		Carries:       s.oneOrMore("carries"),
		Device:        s.text("device"),
		Devices:       s.oneOrMore("devices"),
		Bond:          s.word("bond"),
		MAC:           parsed(s, "mac", wantMAC, unmarshal[model.MAC]),
		MTU:           s.number("mtu"),
		VLAN:          s.number("vlan"),
		IPv4:          parsed(s, "ipv4", wantOwnAddress(4), netip.ParsePrefix),
		IPv4Gateways:  gateways("ipv4_gateway", anyVersion),
		IPv6:          parsed(s, "ipv6", wantOwnAddress(6), netip.ParsePrefix),
		IPv6Gateways:  gateways("ipv6_gateway", 6),
		GatewayMAC:    parsed(s, "gateway_mac", wantMAC, unmarshal[model.MAC]),
		ProxyARP:      s.flag("proxy_arp"),
		HostInterface: s.described("host_interface", wantInterface),
	}
	toLower(l.Carries)
	return l
}

func toLower(words []string) {
	for i, word := range words {
		words[i] = strings.ToLower(word)
	}
}

func decodeFilter(s section) model.Filter {
	s.allow(model.Names[model.Filter]())
	name := s.nonEmpty("name")
	s.place = s.named("filter", name)
	networks := func(key string) []netip.Prefix { return parseEach(s, key, s.words(key), wantPrefix, parseNetwork) }
	ports := func(key string) []model.PortRange {
		return parseEach(s, key, s.words(key), wantPorts, unmarshal[model.PortRange])
	}
	f := model.Filter{
		Name:             name,
		Side:             s.word("side"),
		Source:           networks("source"),
		Destination:      networks("destination"),
		Protocols:        s.words("protocol"),
		SourcePorts:      ports("source_ports"),
		DestinationPorts: ports("destination_ports"),
		Action:           s.word("action"),
		PacketsPerSecond: s.number("packets_per_second"),
	}
	toLower(f.Protocols)
	return f
}

func decodeLimits(s section) model.Limits {
	s.allow(model.Names[model.Limits]())
	return model.Limits{
		ICMPErrors:              s.number("icmp_errors"),
		ICMPErrorsEach:          s.number("icmp_errors_each"),
		Answers:                 s.number("answers"),
		AnswersEach:             s.number("answers_each"),
		HostPackets:             s.number("host_packets"),
		HostPacketsEach:         s.number("host_packets_each"),
		DHCPRequests:            s.number("dhcp_requests"),
		DHCPRequestsEach:        s.number("dhcp_requests_each"),
		FragmentDatagrams:       s.number("fragment_datagrams"),
		FragmentDatagramsEach:   s.number("fragment_datagrams_each"),
		FragmentTimeout:         s.duration("fragment_timeout"),
		FragmentsWhenOverloaded: s.number("fragments_when_overloaded"),
	}
}

func decodeSFlow(s section) model.SFlow {
	s.allow(model.Names[model.SFlow]())
	return model.SFlow{
		Collector:  parsed(s, "collector", wantCollector, withDefaultPort("6343")),
		SampleRate: s.number("sample_rate"),
	}
}

func decodePortUsage(s section) model.PortUsage {
	s.allow(model.Names[model.PortUsage]())
	return model.PortUsage{Period: s.duration("period")}
}

func decodeDomain(s section) model.Domain {
	name := s.text("name")
	s.place = s.named("domain", name)
	if !s.has("mode") {
		s.allow(model.Names[model.Domain]()) // it may be misspelt
	}
	m := s.keysOfMode(rules.Mode(s.word("mode")))
	if m == nil {
		return model.Domain{}
	}
	// This comes first, since the value of another mode's key is often wrong too, and that would say less.
	s.refuseKey(s.unknown(domainKeys(m)), m, domainKeys)
	if s.isEmptyList("allowed_sources") {
		s.fail("allowed_sources",
			"allowed_sources is empty, which could mean all or none; list prefixes, or remove the key to allow all")
	}
	return model.Domain{
		Name:               name,
		Mode:               m.mode,
		DMR:                s.prefix("dmr"),
		BRAddress:          s.address("br_address", anyVersion),
		AFTRPrefix:         s.prefix("aftr_prefix"),
		IID:                s.word("iid"),
		PSIDOffset:         s.number("psid_offset"),
		BindingsFile:       s.text("bindings_file"),
		IPv4Pools:          s.prefixes("ipv4_pools"),
		AllowedSources:     s.prefixes("allowed_sources"),
		MTU:                s.number("mtu"),
		LowestIPv6MTU:      s.number("lowest_ipv6_mtu"),
		TCPMSS:             s.number("tcp_mss"),
		Hairpin:            s.flag("hairpin"),
		ICMPSource:         s.address("icmp_source", anyVersion),
		ICMPOnDrop:         s.flag("icmp_on_drop"),
		InnerFragmentation: s.flag("inner_fragmentation"),
		DSCP:               s.number("dscp"),
		FlowLabel:          s.flag("flow_label"),
		IgnoreDF:           s.flag("ignore_df"),
		TunnelErrors:       s.flag("tunnel_errors"),
		AllowPrivate:       s.flag("allow_private"),
		ICMPNamesRouter:    s.flag("icmp_names_router"),
		RewriteFragmentIDs: s.flag("rewrite_fragment_ids"),
		SubscriberRate:     parsed(s, "subscriber_rate", model.WantBitRate, unmarshal[model.BitRate]),
		DHCP:               optional(s.table("dhcp"), decodeDHCP),
		Rules:              tables(s, "rule", m.decodeRule),
		Bindings:           tables(s, "binding", m.decodeBinding),
	}
}

func decodeDHCP(s section) model.DHCP {
	s.allow(model.Names[model.DHCP]())
	return model.DHCP{
		Servers:                parseEach(s, "server", s.oneOrMore("server"), wantServer, withDefaultPort("67")),
		RelayAddress:           parsed(s, "relay_address", wantRelayAddress, netip.ParseAddr),
		PSIDLength:             s.number("psid_length"),
		LeaseTime:              s.duration("lease_time"),
		LeasesPerSubscriber:    s.number("leases_per_subscriber"),
		SubscriberPrefixLength: s.number("subscriber_prefix_length"),
		DHCPv6Relays:           s.prefixes("dhcpv6_relays"),
	}
}

func (m *modeKeys) decodeRule(s section) model.Rule {
	s.refuseKey(s.unknown(m.member), m, memberKeys)
	parse := netip.ParsePrefix
	if m.mode == rules.SIIT {
		parse = parseNetwork // a mapping may be of one address, with no length (RFC 7757, 3.2)
	}
	return model.Rule{
		IPv4Prefix:      parsed(s, "ipv4_prefix", wantPrefix, parse),
		IPv6Prefix:      parsed(s, "ipv6_prefix", wantPrefix, parse),
		GlobalPrefix:    s.prefix("global_prefix"),
		TransitPrefix:   s.prefix("transit_prefix"),
		AFTRPrefix:      s.prefix("aftr_prefix"),
		EALength:        s.number("ea_length"),
		PSIDOffset:      s.number("psid_offset"),
		PSID:            s.number("psid"),
		PSIDLength:      s.number("psid_length"),
		SharingRatio:    s.number("sharing_ratio"),
		ContiguousPorts: s.number("contiguous_ports"),
		CEPrefixLength:  s.number("ce_prefix_length"),
		Suffix:          s.number("suffix"),
		SuffixLength:    s.number("suffix_length"),
	}
}

func (m *modeKeys) decodeBinding(s section) model.Binding {
	s.refuseKey(s.unknown(m.member), m, memberKeys)
	return model.Binding{
		IPv4:       s.address("ipv4", 4),
		PSID:       s.number("psid"),
		PSIDLength: s.number("psid_length"),
		IPv6:       s.address("ipv6", 6),
		BRAddress:  s.address("br_address", 6),
		Customer:   s.text("customer"),
	}
}

func (s section) address(key string, v version) netip.Addr {
	return parsed(s, key, wantAddress[v], netip.ParseAddr)
}

func (s section) prefix(key string) netip.Prefix {
	return parsed(s, key, wantPrefix, netip.ParsePrefix)
}

func (s section) prefixes(key string) []netip.Prefix {
	return parseEach(s, key, list(s, key, `["192.0.2.0/24"]`, strings.TrimSpace), wantPrefix, netip.ParsePrefix)
}

// parseDelegated takes an address for the prefix that holds only it.
func parseDelegated(text string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	return netip.ParsePrefix(text)
}

// parseNetwork is the same, but refuses an address with a zone.
func parseNetwork(text string) (netip.Prefix, error) {
	if strings.Contains(text, "%") {
		return netip.Prefix{}, errors.New("it has a zone")
	}
	return parseDelegated(text)
}

// withDefaultPort returns a parser of an address and port, which takes an address alone too.
func withDefaultPort(port string) func(string) (netip.AddrPort, error) {
	return func(text string) (netip.AddrPort, error) {
		if _, err := netip.ParseAddr(text); err == nil {
			text = net.JoinHostPort(text, port)
		}
		return netip.ParseAddrPort(text)
	}
}
