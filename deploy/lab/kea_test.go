//go:build linux

package main

import "strings"

// kea starts kea-dhcp4 or kea-dhcp6, with all its files in the lab's folder.
func (n *node) kea(server, config string) *process {
	p := n.start("env", "KEA_PIDFILE_DIR="+n.dir, "KEA_LOCKFILE_DIR="+n.dir, server, "-c", config)
	n.await("Kea to start", func() bool {
		if !p.running() {
			n.fatalf("Kea did not start: %s", p.output())
		}
		return strings.Contains(p.output(), "_STARTED")
	})
	return p
}

const (
	dhcpServer = "10.254.0.2"
	dhcpKeys   = leasesToAll + "server = \"" + dhcpServer + "\"\nrelay_address = \"10.254.0.1\"\n"
)

// dhcpServer puts Kea on a management link of the relay's host. It leases one small pool.
func (r *relay) dhcpServer(seconds int, options string) *node {
	server := r.lab.node("dhcp")
	join(r.node, "10.254.0.1/24", server, dhcpServer+"/24")
	server.await("the link", func() bool { return strings.Contains(server.sh("ip link show %s", r.name), "state UP") })
	server.kea("kea-dhcp4", r.write("kea4.json", `{"Dhcp4": {
		"interfaces-config": {"interfaces": [%q], "dhcp-socket-type": "udp"}, "lease-database": {"type": "memfile",
		"persist": false},
		"valid-lifetime": %d, "loggers": [{"name": "kea-dhcp4", "severity": "INFO",
		"output_options": [{"output": "stdout"}]}],
		"subnet4": [{"id": 1, "subnet": "192.0.2.0/24", "pools": [{"pool": "192.0.2.18 - 192.0.2.30"}],
			"relay": {"ip-addresses": ["10.254.0.1"]}, "option-data": [%s]}]}}`, r.name, seconds, options))
	return server
}
