package config

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/config/model"
)

// An Outline is how a config maps and filters, in one spelling and one order. It has each table's keys as a JSON
// object, under the table's place. It leaves out what may rightly differ among relays: links, file names,
// relay_address, icmp_source, rewrite_fragment_ids, and the names of filters.
type Outline map[string]string

// Outline returns the config's.
func (c *Config) Outline() Outline {
	m := c.canonical()
	o := Outline{}
	o.add("[limits]", m.Limits)
	for i, f := range m.Filters {
		f.Name = ""
		f.Source = sortedPrefixes(f.Source)
		f.Destination = sortedPrefixes(f.Destination)
		f.Protocols = slices.Compact(slices.Sorted(slices.Values(f.Protocols)))
		f.SourcePorts = joinedPorts(f.SourcePorts)
		f.DestinationPorts = joinedPorts(f.DestinationPorts)
		o.add(fmt.Sprint("filter ", i+1), f)
	}
	for i, d := range m.Domains {
		place := fmt.Sprintf("domain %q", d.Name)
		if d.DHCP != nil {
			d.DHCP.RelayAddress = netip.Addr{}
			d.DHCP.Servers = slices.SortedFunc(slices.Values(d.DHCP.Servers), netip.AddrPort.Compare)
			d.DHCP.DHCPv6Relays = sortedPrefixes(d.DHCP.DHCPv6Relays)
			o.add(place+", dhcp", d.DHCP)
		}
		d.DHCP = nil
		d.ICMPSource = netip.Addr{}
		d.RewriteFragmentIDs = new(false)
		d.IPv4Pools = sortedPrefixes(d.IPv4Pools)
		d.AllowedSources = sortedPrefixes(d.AllowedSources)
		o.add(place, d)
		if s := c.Summaries[i]; s.Bindings > 0 {
			o.add(place+", bindings", map[string]any{"count": s.Bindings, "digest": fmt.Sprintf("%016x", s.Digest)})
		}
		for _, r := range model.MappingOf(&c.Domains[i]).Rules {
			inner := cmp.Or(r.IPv4Prefix, r.GlobalPrefix)
			outer := cmp.Or(r.IPv6Prefix, r.TransitPrefix)
			o.add(place+", rule "+inner.String()+" "+outer.String(), r)
		}
	}
	return o
}

func (o Outline) add(place string, table any) {
	encoded, _ := json.Marshal(table) // numbers and text cannot fail
	o[place] = string(encoded)
}

func sortedPrefixes(list []netip.Prefix) []netip.Prefix {
	return slices.Compact(slices.SortedFunc(slices.Values(list), netip.Prefix.Compare))
}

// joinedPorts returns the same ports in as few ranges as can be.
func joinedPorts(list []model.PortRange) (joined []model.PortRange) {
	byFirst := func(a, b model.PortRange) int { return cmp.Compare(a[0], b[0]) }
	for _, r := range slices.SortedFunc(slices.Values(list), byFirst) {
		if last := len(joined) - 1; last >= 0 && int(r[0]) <= int(joined[last][1])+1 {
			joined[last][1] = max(joined[last][1], r[1])
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// Fingerprint returns text that is the same for two outlines just if they are.
func (o Outline) Fingerprint() string {
	sum := sha256.New()
	for _, place := range slices.Sorted(maps.Keys(o)) {
		fmt.Fprintln(sum, place, o[place])
	}
	return hex.EncodeToString(sum.Sum(nil)[:8])
}

// Diff says how next differs, by key, in at most so many lines and one that counts the rest.
func (o Outline) Diff(next Outline, most int) []string {
	var places []string
	for place, table := range next {
		if o[place] != table {
			places = append(places, place)
		}
	}
	for place := range o {
		if next[place] == "" {
			places = append(places, place)
		}
	}
	slices.Sort(places)
	lines := []string{}
	for _, place := range places[:min(len(places), most)] {
		switch {
		case o[place] == "":
			lines = append(lines, place+": added")
		case next[place] == "":
			lines = append(lines, place+": removed")
		default:
			lines = append(lines, place+": "+diffKeys(o[place], next[place]))
		}
	}
	if len(places) > most {
		lines = append(lines, fmt.Sprintf("and %d more", len(places)-most))
	}
	return lines
}

func diffKeys(before, after string) string {
	var was, is map[string]json.RawMessage
	_ = json.Unmarshal([]byte(before), &was) // what cannot be read shows as unset
	_ = json.Unmarshal([]byte(after), &is)
	var parts []string
	keys := slices.AppendSeq(slices.Collect(maps.Keys(was)), maps.Keys(is))
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		from, to := cmp.Or(string(was[key]), "unset"), cmp.Or(string(is[key]), "unset")
		if from != to {
			parts = append(parts, fmt.Sprintf("%s %.200s -> %.200s", key, from, to))
		}
	}
	return strings.Join(parts, ", ")
}
