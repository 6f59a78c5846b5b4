package restconf

import (
	"fmt"
	"strconv"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/rules"
)

const (
	module          = "ietf-softwire-br:"
	instances       = module + "br-instances"
	libraryRevision = "2016-06-21"
)

// resolve returns the node that the request's path names.
func (x *exchange) resolve() (node, error) {
	top := container{leaf("data", container{}), leaf("operations", container{}), leaf("yang-library-version",
		libraryRevision)}
	if len(x.path) == 0 {
		return leaf("ietf-restconf:restconf", top), nil
	}
	if x.path[0].name == "data" {
		softwires, err := x.instances()
		if err != nil {
			return node{}, err
		}
		top[0].value = container{leaf(instances, softwires), library(), capabilities()}
	}
	return descend(top, x.path)
}

func library() node {
	entry := func(name, revision, conformance string, more ...node) container {
		return append(container{
			key("name", name), key("revision", revision),
			leaf("namespace", "urn:ietf:params:xml:ns:yang:"+name), leaf("conformance-type", conformance),
		}, more...)
	}
	return state("ietf-yang-library:modules-state", container{
		leaf("module-set-id", "1"),
		leaf("module", listOf([]container{
			entry("ietf-softwire-br", "2019-11-16", "implement",
				leaf("feature", []string{"binding-mode", "map-e", "map-t"})),
			entry("ietf-softwire-common", "2019-11-16", "implement", leaf("feature", []string{"map-e", "map-t"})),
			entry("ietf-yang-library", libraryRevision, "implement"),
			entry("ietf-restconf-monitoring", "2017-01-26", "implement"),
			entry("ietf-inet-types", "2013-07-15", "import"),
			entry("ietf-yang-types", "2013-07-15", "import"),
		})),
	})
}

func capabilities() node {
	return state("ietf-restconf-monitoring:restconf-state", container{
		leaf("capabilities", container{leaf("capability", []string{
			"urn:ietf:params:restconf:capability:defaults:1.0?basic-mode=report-all",
			"urn:ietf:params:restconf:capability:depth:1.0",
		})}),
	})
}

func (x *exchange) mappings() (m api.Mappings, err error) {
	err = x.relay.Call(x.ctx, "GET", "/v1/domains", nil, nil, &m)
	return m, err
}

// counters are a relay's, by domain and by rule.
type counters struct {
	started time.Time
	domains map[string]api.Domain
	rules   map[string]*api.Rule // by the name of their instance
}

func ruleName(domain string, number int) string { return fmt.Sprint(domain, ".", number) }

func (x *exchange) instances() (all container, err error) {
	var status api.Status
	mappings, err := x.mappings()
	if err != nil {
		return nil, err
	}
	if err := x.relay.Call(x.ctx, "GET", "/v1/status", nil, nil, &status); err != nil {
		return nil, err
	}
	c := counters{mappings.Started, map[string]api.Domain{}, map[string]*api.Rule{}}
	for _, d := range status.Domains {
		c.domains[d.Name] = d
	}
	for i, r := range status.Rules {
		c.rules[ruleName(r.Domain, r.Rule)] = &status.Rules[i]
	}
	var bound, algorithmic []container
	for i := range mappings.Domains {
		d := &mappings.Domains[i]
		if rules.Mode(d.Mode).HasBindings() {
			bound = append(bound, x.bindInstance(d, &c))
		}
		for number := range d.Rules {
			algorithmic = append(algorithmic, algoInstance(d, number+1, &c))
		}
	}
	if len(bound) > 0 {
		all = append(all, leaf("binding", container{leaf("bind-instance", listOf(bound))}))
	}
	if len(algorithmic) > 0 {
		all = append(all, leaf("algorithm", container{leaf("algo-instance", listOf(algorithmic))}))
	}
	return all, nil
}

func (c *counters) since() node { return leaf("discontinuity-time", c.started.Format(time.RFC3339)) }

// sent returns the counters of what was forwarded. RFC 7951 writes a number of 64 bits as text.
func sent(down, up api.Traffic) container {
	count := func(name string, n uint64) node { return leaf(name, strconv.FormatUint(n, 10)) }
	return container{
		count("sent-ipv4-packets", up.Packets), count("sent-ipv4-bytes", up.Bytes),
		count("sent-ipv6-packets", down.Packets), count("sent-ipv6-bytes", down.Bytes),
	}
}

func (x *exchange) bindInstance(d *api.Mapping, c *counters) container {
	const tunnelHeader = 40
	counted := c.domains[d.Name]
	return container{
		key("name", d.Name),
		leaf("softwire-num-max", bindingfile.MaxCount),
		leaf("softwire-payload-mtu", d.MTU-tunnelHeader),
		leaf("softwire-path-mru", d.LinkMTU),
		leaf("enable-hairpinning", d.Hairpin),
		leaf("binding-table", container{leaf("binding-entry", table{x, d}.list())}),
		leaf("icmp-policy", container{
			leaf("icmpv4-errors", container{leaf("generate-icmpv4-errors", d.ICMPOnDrop)}),
			leaf("icmpv6-errors", container{leaf("generate-icmpv6-errors", d.ICMPOnDrop)}),
		}),
		state("traffic-stat",
			append(sent(counted.Down, counted.Up), c.since(), leaf("active-softwire-num", counted.Bindings))),
	}
}

func portSet(offset, length, psid int) node {
	return leaf("port-set", container{leaf("psid-offset", offset), leaf("psid-len", length), leaf("psid", psid)})
}

// algoInstance returns that of a rule, whose number is from 1. An instance has only one.
func algoInstance(d *api.Mapping, number int, c *counters) container {
	r := &d.Rules[number-1]
	name := ruleName(d.Name, number)
	stats := container{c.since()}
	if counted := c.rules[name]; counted != nil {
		stats = append(stats, sent(counted.Down, counted.Up)...)
	}
	if len(d.Rules) == 1 {
		name = d.Name
	}
	relay := leaf("br-ipv6-addr", d.BRAddress)
	if d.DMR.IsValid() {
		relay = leaf("dmr-ipv6-prefix", d.DMR)
	}
	return container{
		key("name", name),
		leaf("enable", true),
		relay,
		leaf("ea-len", r.EALength),
		leaf("rule-ipv6-prefix", r.IPv6Prefix),
		leaf("rule-ipv4-prefix", r.IPv4Prefix),
		leaf("forwarding", true),
		portSet(r.PSIDOffset, r.PSIDLength, r.PSID),
		state("traffic-stat", stats),
	}
}
