// Package model is a config as plain data: one field for each key, and nothing that is worked out from them.
// It can be written out again, as TOML or JSON, and compared with another.
//
// The json tag of a field is its key, in both formats. A field that is zero or nil was not given. A field
// with the tag restart can change only with a restart. Key explains the other tags.
//
// The history stores domains in this JSON, so a key is never renamed.
package model

import (
	"net/netip"

	"softwired/rules"
)

// A Config is the whole file. docs/config.md explains each key.
type Config struct {
	DPDK       DPDK       `json:"dpdk,omitzero" restart:"yes"`
	Management Management `json:"management,omitzero" restart:"yes"`
	Cluster    *Cluster   `json:"cluster,omitzero" restart:"yes"`
	API        *API       `json:"api,omitzero"`
	CE         *CE        `json:"ce,omitzero"`
	Ports      Ports      `json:"port,omitzero"`
	Links      []Link     `json:"link,omitzero"`
	Filters    []Filter   `json:"filter,omitzero"`
	Limits     Limits     `json:"limits,omitzero"`
	SFlow      *SFlow     `json:"sflow,omitzero"`
	PortUsage  *PortUsage `json:"port_usage,omitzero"`
	Domains    []Domain   `json:"domain,omitzero"`
}

// DPDK is the [dpdk] table.
type DPDK struct {
	Lcores    Cores    `json:"lcores,omitzero" filled:"yes"`
	EALArgs   []string `json:"eal_args,omitzero"`
	IdleSleep Duration `json:"idle_sleep,omitzero" form:"idle_sleep"`
}

// Management is the [management] table.
type Management struct {
	Socket     string    `json:"socket,omitzero"`
	Metrics    string    `json:"metrics,omitzero" form:"metrics"`
	StateDir   string    `json:"state_dir,omitzero"`
	RouteTable *int      `json:"route_table,omitzero"`
	History    *Duration `json:"history,omitzero"`
}

// Cluster is the [cluster] table.
type Cluster struct {
	Etcd     []string `json:"etcd,omitzero"`
	Prefix   string   `json:"prefix,omitzero"`
	CAFile   string   `json:"ca_file,omitzero"`
	CertFile string   `json:"cert_file,omitzero"`
	KeyFile  string   `json:"key_file,omitzero"`

	Name             string     `json:"name,omitzero"`
	SharedConfig     *bool      `json:"shared_config,omitzero"`
	DHCPRelayAddress netip.Addr `json:"dhcp_relay_address,omitzero" form:"relay_address"`
}

// API is the [api] table.
type API struct {
	Listen   string   `json:"listen,omitzero" form:"listen" restart:"yes"`
	CertFile string   `json:"cert_file,omitzero"`
	KeyFile  string   `json:"key_file,omitzero"`
	CAFile   string   `json:"ca_file,omitzero"`
	Admins   []string `json:"admins,omitzero"`
	Support  []string `json:"support,omitzero"`
	Readers  []string `json:"readers,omitzero"`
}

// CE is the [ce] table, which makes the file a subscriber's.
type CE struct {
	Interface     string       `json:"interface,omitzero" form:"interface"`
	Prefix        netip.Prefix `json:"prefix,omitzero" form:"delegated"`
	DHCPv6        string       `json:"dhcpv6,omitzero" form:"interface"`
	DHCPv4        string       `json:"dhcpv4,omitzero" form:"interface"`
	Mesh          *bool        `json:"mesh,omitzero"`
	Host          *bool        `json:"host,omitzero"`
	CGNAddress    netip.Addr   `json:"cgn_address,omitzero"`
	Filtering     string       `json:"filtering,omitzero" form:"word"`
	SharePorts    *bool        `json:"share_ports,omitzero"`
	PortMapping   []string     `json:"port_mapping,omitzero"`
	UPnP          *bool        `json:"upnp,omitzero"`
	IPv6Firewall  *bool        `json:"ipv6_firewall,omitzero"`
	IPv6OpenPorts []PortRange  `json:"ipv6_open_ports,omitzero" filled:"yes"`
	Forwards      []Forward    `json:"forward,omitzero"`
}

// A Forward is a [[ce.forward]].
type Forward struct {
	Protocol string         `json:"protocol,omitzero" form:"word"`
	Port     *int           `json:"port,omitzero"`
	To       netip.AddrPort `json:"to,omitzero" form:"forward"`
}

// Ports are [port.internet] and [port.access]: links that are named after the one side that each carries.
type Ports struct {
	Internet *Link `json:"internet,omitzero"`
	Access   *Link `json:"access,omitzero"`
}

// A Link is a [[link]], or without Name and Carries, a port.
type Link struct {
	Name          string         `json:"name,omitzero" form:"name" restart:"yes"`
	Carries       []string       `json:"carries,omitzero" form:"word" filled:"yes" restart:"yes"`
	Device        string         `json:"device,omitzero" restart:"yes"`
	Devices       []string       `json:"devices,omitzero" filled:"yes" restart:"yes"`
	Bond          string         `json:"bond,omitzero" form:"word" restart:"yes"`
	MAC           MAC            `json:"mac,omitzero" restart:"yes"`
	MTU           *int           `json:"mtu,omitzero" restart:"yes"`
	VLAN          *int           `json:"vlan,omitzero"`
	IPv4          netip.Prefix   `json:"ipv4,omitzero" form:"own_ipv4"`
	IPv4Gateways  []netip.Addr   `json:"ipv4_gateway,omitzero" filled:"yes"`
	IPv6          netip.Prefix   `json:"ipv6,omitzero" form:"own_ipv6"`
	IPv6Gateways  []netip.Addr   `json:"ipv6_gateway,omitzero" form:"ipv6" filled:"yes"`
	GatewayMAC    MAC            `json:"gateway_mac,omitzero"`
	ProxyARP      *bool          `json:"proxy_arp,omitzero"`
	HostInterface string         `json:"host_interface,omitzero" form:"interface" restart:"yes"`
	HostPorts     []PortRange    `json:"host_ports,omitzero" filled:"yes"`
	HostSources   []netip.Prefix `json:"host_sources,omitzero" form:"network" filled:"yes"`
}

// A Filter is a [[filter]].
type Filter struct {
	Name             string         `json:"name,omitzero" form:"name"`
	Side             string         `json:"side,omitzero" form:"word"`
	Source           []netip.Prefix `json:"source,omitzero" form:"network" filled:"yes"`
	Destination      []netip.Prefix `json:"destination,omitzero" form:"network" filled:"yes"`
	Protocols        []string       `json:"protocol,omitzero" form:"protocol" filled:"yes"`
	SourcePorts      []PortRange    `json:"source_ports,omitzero" filled:"yes"`
	DestinationPorts []PortRange    `json:"destination_ports,omitzero" filled:"yes"`
	Action           string         `json:"action,omitzero" form:"word"`
	PacketsPerSecond *int           `json:"packets_per_second,omitzero"`
}

// Limits is the [limits] table.
type Limits struct {
	ICMPErrors              *int      `json:"icmp_errors,omitzero"`
	ICMPErrorsEach          *int      `json:"icmp_errors_each,omitzero"`
	Answers                 *int      `json:"answers,omitzero"`
	AnswersEach             *int      `json:"answers_each,omitzero"`
	HostPackets             *int      `json:"host_packets,omitzero"`
	HostPacketsEach         *int      `json:"host_packets_each,omitzero"`
	DHCPRequests            *int      `json:"dhcp_requests,omitzero"`
	DHCPRequestsEach        *int      `json:"dhcp_requests_each,omitzero"`
	FragmentDatagrams       *int      `json:"fragment_datagrams,omitzero"`
	FragmentDatagramsEach   *int      `json:"fragment_datagrams_each,omitzero"`
	FragmentTimeout         *Duration `json:"fragment_timeout,omitzero"`
	FragmentsWhenOverloaded *int      `json:"fragments_when_overloaded,omitzero"`
}

// SFlow is the [sflow] table.
type SFlow struct {
	Collector  netip.AddrPort `json:"collector,omitzero" form:"collector"`
	SampleRate *int           `json:"sample_rate,omitzero"`
}

// PortUsage is the [port_usage] table.
type PortUsage struct {
	Period *Duration `json:"period,omitzero"`
}

// A Domain is a [[domain]].
type Domain struct {
	Name string     `json:"name,omitzero"`
	Mode rules.Mode `json:"mode,omitzero" form:"word"`

	DMR            netip.Prefix   `json:"dmr,omitzero"`
	BRAddress      netip.Addr     `json:"br_address,omitzero"`
	AFTRPrefix     netip.Prefix   `json:"aftr_prefix,omitzero"`
	IID            string         `json:"iid,omitzero" form:"word"`
	PSIDOffset     *int           `json:"psid_offset,omitzero"`
	BindingsFile   string         `json:"bindings_file,omitzero"`
	IPv4Pools      []netip.Prefix `json:"ipv4_pools,omitzero"`
	AllowedSources []netip.Prefix `json:"allowed_sources,omitzero" filled:"yes"`

	MTU                *int       `json:"mtu,omitzero"`
	LowestIPv6MTU      *int       `json:"lowest_ipv6_mtu,omitzero"`
	TCPMSS             *int       `json:"tcp_mss,omitzero"`
	Hairpin            *bool      `json:"hairpin,omitzero"`
	ICMPSource         netip.Addr `json:"icmp_source,omitzero"`
	ICMPOnDrop         *bool      `json:"icmp_on_drop,omitzero"`
	InnerFragmentation *bool      `json:"inner_fragmentation,omitzero"`
	DSCP               *int       `json:"dscp,omitzero"`
	FlowLabel          *bool      `json:"flow_label,omitzero"`
	IgnoreDF           *bool      `json:"ignore_df,omitzero"`
	TunnelErrors       *bool      `json:"tunnel_errors,omitzero"`
	AllowPrivate       *bool      `json:"allow_private,omitzero"`
	ICMPNamesRouter    *bool      `json:"icmp_names_router,omitzero"`
	RewriteFragmentIDs *bool      `json:"rewrite_fragment_ids,omitzero"`
	SubscriberRate     BitRate    `json:"subscriber_rate,omitzero"`

	DHCP     *DHCP     `json:"dhcp,omitzero"`
	Rules    []Rule    `json:"rule,omitzero"`
	Bindings []Binding `json:"binding,omitzero"`
}

// DHCP is a [domain.dhcp].
type DHCP struct {
	Servers                []netip.AddrPort `json:"server,omitzero" form:"server" filled:"yes"`
	RelayAddress           netip.Addr       `json:"relay_address,omitzero" form:"relay_address"`
	PSIDLength             *int             `json:"psid_length,omitzero"`
	LeaseTime              *Duration        `json:"lease_time,omitzero"`
	LeasesPerSubscriber    *int             `json:"leases_per_subscriber,omitzero"`
	SubscriberPrefixLength *int             `json:"subscriber_prefix_length,omitzero"`
	DHCPv6Relays           []netip.Prefix   `json:"dhcpv6_relays,omitzero"`
}

// A Rule is a [[domain.rule]].
type Rule struct {
	IPv4Prefix      netip.Prefix `json:"ipv4_prefix,omitzero"`
	IPv6Prefix      netip.Prefix `json:"ipv6_prefix,omitzero"`
	GlobalPrefix    netip.Prefix `json:"global_prefix,omitzero"`
	TransitPrefix   netip.Prefix `json:"transit_prefix,omitzero"`
	AFTRPrefix      netip.Prefix `json:"aftr_prefix,omitzero"`
	EALength        *int         `json:"ea_length,omitzero"`
	PSIDOffset      *int         `json:"psid_offset,omitzero"`
	PSID            *int         `json:"psid,omitzero"`
	PSIDLength      *int         `json:"psid_length,omitzero"`
	SharingRatio    *int         `json:"sharing_ratio,omitzero"`
	ContiguousPorts *int         `json:"contiguous_ports,omitzero"`
	CEPrefixLength  *int         `json:"ce_prefix_length,omitzero"`
	Suffix          *int         `json:"suffix,omitzero"`
	SuffixLength    *int         `json:"suffix_length,omitzero"`
}

// A Binding is a [[domain.binding]].
type Binding struct {
	IPv4       netip.Addr `json:"ipv4,omitzero" form:"ipv4"`
	PSID       *int       `json:"psid,omitzero"`
	PSIDLength *int       `json:"psid_length,omitzero"`
	IPv6       netip.Addr `json:"ipv6,omitzero" form:"ipv6"`
	BRAddress  netip.Addr `json:"br_address,omitzero" form:"ipv6"`
	Customer   string     `json:"customer,omitzero"`
}
