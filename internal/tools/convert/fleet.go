package convert

import (
	"bufio"
	"fmt"
	"net/netip"
	"path/filepath"

	"mvdan.cc/sh/v3/syntax"

	"softwired/internal/config/model"
	"softwired/rules"
)

// SharedName is the name of a fleet's config.
const SharedName = "fleet.toml"

// ForFleet has Write make a fleet's config, a relay's own, and lists of bindings to import, since no file can be
// shared. The addresses of those become pools, so that the relays announce them as before.
func (r *Result) ForFleet(etcd []string) {
	r.config.Cluster = &model.Cluster{Etcd: etcd, SharedConfig: new(true)}
	for _, d := range r.domains {
		d.BindingsFile = ""
		var addresses []netip.Prefix
		for i := range d.bindings {
			if i == 0 || d.bindings[i].IPv4 != d.bindings[i-1].IPv4 {
				addresses = append(addresses, single(netip.AddrFrom4(d.bindings[i].IPv4)))
			}
		}
		d.IPv4Pools = rules.Merge(addresses)
	}
}

func (r *Result) writeOwnConfig(out *bufio.Writer) {
	r.writeHeading(out, true)
	comment(out, "Each relay of the fleet has a copy of this file, with its own links. The rest is in %s.", SharedName)
	writeTables(out, &model.Config{Cluster: r.config.Cluster, Ports: r.config.Ports})
}

// FleetCommands returns those that give a running fleet what was written in a folder.
func (r *Result) FleetCommands(dir string) []string {
	quote := func(word string) string {
		quoted, _ := syntax.Quote(word, syntax.LangBash) // which fails only on a byte that no name has
		return quoted
	}
	commands := []string{"softwired fleet apply " + quote(filepath.Join(dir, SharedName))}
	for _, d := range r.domains {
		if len(d.bindings) > 0 {
			list := quote(filepath.Join(dir, d.list))
			commands = append(commands, fmt.Sprintf("softwired binding import --domain %s %s", quote(d.Name), list))
		}
	}
	return commands
}
