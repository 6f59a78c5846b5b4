package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/config/model"
)

// Validate checks each value of a model, and how keys bear on each other. It reads no file. Whether rules and
// bindings fit together is left to Compile, since that takes building their table.
func Validate(m *model.Config) error {
	top := topPlace()
	if m.CE != nil {
		checkCE(top.inTable("ce"), m.CE)
	}
	checkDPDK(top.inTable("dpdk"), &m.DPDK)
	checkManagement(top.inTable("management"), &m.Management)
	if m.Cluster != nil {
		checkCluster(top.inTable("cluster"), m.Cluster)
	}
	if m.API != nil {
		checkAPI(top.inTable("api"), m.API)
	}
	checkLinks(top, m)
	checkFilters(top.inList("filter"), m.Filters)
	checkAllowances(top.inTable("limits"), &m.Limits)
	if m.PortUsage != nil {
		top.inTable("port_usage").durationIn("period", m.PortUsage.Period, time.Second, time.Hour)
	}
	if m.SFlow != nil {
		checkSFlow(top.inTable("sflow"), m.SFlow)
	}
	if len(m.Domains) > 0 || !sharesConfig(m) {
		checkDomains(top, m)
	}
	return top.err()
}

func checkDPDK(p place, d *model.DPDK) {
	p.refuseEmpty(model.FirstEmpty(d))
	for i, core := range d.Lcores {
		if (core < 0 || core > 1023) && !d.Lcores.IsAuto() {
			p.fail("lcores", "lcores has %d; use core numbers from 0 to 1023", core)
			break
		}
		if slices.Contains(d.Lcores[:i], core) {
			p.fail("lcores", "lcores has %d twice; give each worker a core of its own", core)
			break
		}
	}
	if sleep := time.Duration(d.IdleSleep); sleep < 0 || sleep > 100*time.Millisecond {
		p.unreadable("idle_sleep", sleep, wantIdleSleep)
	}
}

func checkManagement(p place, m *model.Management) {
	const defaultTable, localTable = 253, 255
	p.durationIn("history", m.History, 0, 3650*model.Day)
	p.numberIn("route_table", m.RouteTable, 1, math.MaxInt32)
	if table := model.Or(m.RouteTable, 0); table == defaultTable || table == localTable {
		p.fail("route_table", "route_table %d is the kernel's own; use a spare one, such as 464, or for FRR, 254",
			table)
	}
	if m.Metrics != "" && !isHostAndPort(m.Metrics) {
		p.unreadable("metrics", m.Metrics, wantMetrics)
	}
}

func isHostAndPort(text string) bool {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}

func checkCluster(p place, c *model.Cluster) {
	if c.Name != "" {
		p.printableName(c.Name, `"ams-1"`)
	}
	if a := c.DHCPRelayAddress; a.IsValid() && !a.Is4() {
		p.unreadable("dhcp_relay_address", a, wantRelayAddress)
	}
	if c.DHCPRelayAddress.IsValid() && !model.Or(c.SharedConfig, false) {
		p.fail("dhcp_relay_address", "dhcp_relay_address is only for shared_config; use relay_address in [domain.dhcp]")
	}
	if len(c.Etcd) == 0 {
		p.fail("etcd", `etcd names no server; write etcd = ["https://192.0.2.10:2379"]`)
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		p.fail("", "cert_file and key_file go together; give both")
	}
	for _, endpoint := range c.Etcd {
		rest, plain := strings.CutPrefix(endpoint, "http://")
		_, _, err := net.SplitHostPort(strings.TrimPrefix(rest, "https://"))
		if err != nil && !strings.HasPrefix(endpoint, "unix:") {
			p.fail("etcd", `etcd has %.80q; write a host and port, such as "https://192.0.2.10:2379"`, endpoint)
		}
		if plain && (c.CAFile != "" || c.CertFile != "") {
			p.fail("etcd", "etcd has %.80q, which would not use the TLS files; write https://", endpoint)
		}
	}
}

func checkSFlow(p place, s *model.SFlow) {
	p.require(s.Collector.IsValid(), "collector", `"192.0.2.10:6343"`)
	if s.Collector.Port() == 0 || s.Collector.Addr().IsUnspecified() {
		p.unreadable("collector", s.Collector, wantCollector)
	}
	p.numberIn("sample_rate", s.SampleRate, 1, math.MaxInt32/2)
}

// The checks below are for one key each. A key that was not given passes all but require.

func (p place) require(given bool, key, example string) {
	if !given {
		p.fail("", "%s is missing; add it, such as %s = %s", key, key, example)
	}
}

// refuseEmpty takes the key of an empty list, or "".
func (p place) refuseEmpty(key string) {
	if key != "" {
		p.fail(key, "%s is empty, which could mean all or none; put something in the list, or remove the key", key)
	}
}

func (p place) numberIn(key string, n *int, low, high int) {
	if n != nil && (*n < low || *n > high) {
		p.fail(key, "%s %d is out of range; use %d to %d", key, *n, low, high)
	}
}

func (p place) durationIn(key string, d *model.Duration, low, high time.Duration) {
	if d == nil || time.Duration(*d) >= low && time.Duration(*d) <= high {
		return
	}
	most, _ := model.Duration(high).MarshalText()
	p.fail(key, "%s is out of range; use %v to %s", key, low, most)
}

func (p place) oneOf(key, word string, words ...string) {
	if word != "" && !slices.Contains(words, word) {
		p.fail(key, "there is no %s %.40q; use one of %s", key, word, strings.Join(words, ", "))
	}
}

// printableName checks the name of a link or a filter.
func (p place) printableName(name, example string) {
	p.require(name != "", "name", example)
	if len(name) > maxKey || printable(name) != name {
		p.fail("name", "name must be 1 to %d bytes of printable text, such as %s", maxKey, example)
	}
}

var interfacePattern = regexp.MustCompile(`^\w[\w.@-]{0,14}$`)

func (p place) interfaceName(key, name string) {
	if name != "" && !interfacePattern.MatchString(name) {
		p.unreadable(key, name, wantInterface)
	}
}

func (p place) unicast(key string, a netip.Addr, v version) {
	isOtherVersion := v != anyVersion && a.Is4() != (v == 4)
	switch {
	case !a.IsValid() || isUnicast(a, v):
	case isOtherVersion:
		p.unreadable(key, fmt.Sprint(a), wantAddress[v])
	case a.Zone() != "" || a.Is4In6():
		p.fail(key, "%s %s is not a plain address; write %s", key, a, a.WithZone("").Unmap())
	default:
		p.fail(key, "%s %s is %s, which other machines cannot reach as one station; write a unicast address, "+
			"such as %s", key, a, kindOf(a), map[bool]string{true: "192.0.2.7", false: "2001:db8::1"}[a.Is4()])
	}
}

// kindOf says what an address is that is not unicast.
func kindOf(a netip.Addr) string {
	switch {
	case a.IsLoopback():
		return "a loopback address"
	case a.IsMulticast():
		return "a multicast address"
	case a.IsUnspecified():
		return "the unspecified address"
	}
	return "the broadcast address"
}

// isUnicast reports whether a is an address of one station, and of the IP version.
func isUnicast(a netip.Addr, v version) bool {
	if v != anyVersion && a.Is4() != (v == 4) {
		return false
	}
	return a.Zone() == "" && !a.Is4In6() && (a.IsGlobalUnicast() || a.IsLinkLocalUnicast())
}
