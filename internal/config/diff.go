package config

import (
	"fmt"
	"maps"
	"net"
	"reflect"
	"slices"
	"strings"

	"softwired/internal/bindings"
	"softwired/rules"
)

// settings are the values of config keys, by name.
type settings map[string]any

// differing returns the keys that next has with another value.
func (s settings) differing(next settings) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(key string) bool {
		_, kept := next[key]
		return !kept || reflect.DeepEqual(s[key], next[key])
	})
}

func (c *Config) fixedSettings() settings {
	all := settings{
		"[dpdk] lcores": c.Lcores, "[dpdk] eal_args": c.EALArgs, "[dpdk] idle_sleep": c.IdleSleep,
		"[management] socket": c.Socket, "[management] metrics": c.Metrics, "[management] state_dir": c.StateDir,
		"[management] route_table": c.RouteTable, "[management] history": c.History,
		"[cluster] etcd": c.Cluster.Etcd, "[cluster] prefix": c.Cluster.Prefix,
		"[cluster] ca_file": c.Cluster.CAFile, "[cluster] cert_file": c.Cluster.CertFile, "[cluster] key_file": c.Cluster.KeyFile,
	}
	var names []string
	for _, l := range c.Links {
		names = append(names, l.Name)
		for key, value := range (settings{
			"device": l.Devices, "bond": l.Bond, "carries": l.Carries, "mac": l.MAC, "mtu": l.MTU, "host_interface": l.HostInterface,
		}) {
			all[l.Place()+" "+key] = value
		}
	}
	all["which links there are, or their order"] = names
	return all
}

func (l *Link) settings() settings {
	return settings{
		"vlan": l.VLAN, "gateway_mac": net.HardwareAddr(l.GatewayMAC[:]), "proxy_arp": l.ProxyARP.IsValid(),
		"ipv4": fmt.Sprint(l.IPv4, l.IPv4Length), "ipv4_gateway": l.IPv4Gateways,
		"ipv6": fmt.Sprint(l.IPv6, l.IPv6Length), "ipv6_gateway": l.IPv6Gateways,
	}
}

func domainSettings(d *rules.Domain) settings {
	return settings{
		"mode": d.Mode, "dmr": d.DMR, "br_address": d.BRAddress, "aftr_prefix": d.AFTRPrefix, "iid": [2]bool{d.LegacyIID, d.PlainIID},
		"psid_offset": d.PSIDOffset, "ipv4_pools": d.IPv4Pools, "allowed_sources": d.AllowedSources, "dhcp": d.DHCP,
		"mtu": d.MTU, "lowest_ipv6_mtu": d.LowestIPv6MTU, "tcp_mss": d.TCPMSS, "hairpin": d.NoHairpin,
		"icmp_source": d.ICMPSource, "icmp_on_drop": d.ICMPOnDrop, "inner_fragmentation": d.InnerFragmentation,
		"dscp": fmt.Sprint(d.SetsDSCP, d.DSCP), "flow_label": d.FlowLabel, "ignore_df": d.IgnoreDF,
	}
}

// NeedsRestart returns an error that names what next changes and a running relay cannot, or nil.
func (c *Config) NeedsRestart(next *Config) error {
	if keys := c.fixedSettings().differing(next.fixedSettings()); len(keys) > 0 {
		return fmt.Errorf("%s: a reload cannot change %s; undo that, or restart the relay", next.Path, strings.Join(keys, ", "))
	}
	return nil
}

// CheckFiles returns an error if a bindings file of next has lost all its text, as one does while it is being written.
func (c *Config) CheckFiles(next *Config) error {
	for _, path := range next.EmptyFiles {
		if !slices.Contains(c.EmptyFiles, path) {
			return fmt.Errorf("%s: %w", path, bindings.ErrEmpty)
		}
	}
	return nil
}

// Changes says how next differs, a line for each link and domain.
func (c *Config) Changes(next *Config) []string {
	lines := []string{}
	note := func(place string, parts ...string) {
		if len(parts) > 0 {
			lines = append(lines, place+": "+strings.Join(parts, "; "))
		}
	}
	for i, l := range c.Links[:min(len(c.Links), len(next.Links))] {
		note(l.Place(), changed(l.settings(), next.Links[i].settings())...)
	}

	before, gone := c.Domains, map[string]int{}
	for i, d := range before {
		gone[d.Name] = i
	}
	for i, d := range next.Domains {
		place, summary := fmt.Sprintf("domain %q", d.Name), &next.Summaries[i]
		was, kept := gone[d.Name]
		if delete(gone, d.Name); !kept {
			note(place, fmt.Sprintf("added, with %d rules and %d bindings", len(d.Rules), summary.Bindings))
			continue
		}
		parts := append(changed(domainSettings(&before[was]), domainSettings(&d)), ruleChanges(before[was].Rules, d.Rules)...)
		if old := &c.Summaries[was]; old.Digest != summary.Digest {
			parts = append(parts, fmt.Sprintf("bindings changed, from %d to %d", old.Bindings, summary.Bindings))
		}
		note(place, parts...)
	}
	for _, name := range slices.Sorted(maps.Keys(gone)) {
		note(fmt.Sprintf("domain %q", name), "removed")
	}
	shared := func(c *Config) settings {
		return settings{"[[filter]]": c.Filters, "[limits]": c.Limits, "[sflow]": c.SFlow}
	}
	for _, table := range shared(c).differing(shared(next)) {
		note(table, "changed")
	}
	return lines
}

func changed(before, after settings) []string {
	if keys := before.differing(after); len(keys) > 0 {
		return []string{"changed " + strings.Join(keys, ", ")}
	}
	return nil
}

func ruleChanges(before, after []rules.Rule) []string {
	old, kept := map[rules.Rule]bool{}, 0
	for _, r := range before {
		old[r] = true
	}
	for _, r := range after {
		if old[r] {
			kept++
		}
	}
	if kept == len(before) && kept == len(after) {
		return nil
	}
	return []string{fmt.Sprintf("rules: %d added, %d removed", len(after)-kept, len(before)-kept)}
}
