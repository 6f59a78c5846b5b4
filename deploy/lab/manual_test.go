//go:build linux

package main

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"
)

// follow writes each file of a page of the manual, runs each command as edit has changed it, and expects what the
// page shows. After a command, it calls that one's hook. The lab has no systemd, so for systemctl it does only that.
func (r *relay) follow(t *testing.T, manual string, hooks map[string]func(), edit func(string) string) {
	shell := fmt.Sprintf(`softwired() { if [ -n "${SOFTWIRED_URL:-}" ] || [ $1 = convert ]; then %s "$@"; `+
		`else %[1]s "$@" -s %s; fi; }`, r.binary, r.socket())
	for _, block := range regexp.MustCompile(`(?m)^(?: {4}.*\n+)+`).FindAllString(manual, -1) {
		block = strings.ReplaceAll("\n"+block, "\n    ", "\n")
		if name, isFile := strings.CutPrefix(strings.Split(block, "\n")[1], "# in "); isFile {
			name = strings.Replace(name, "/etc/softwired/softwired.toml", r.configPath(), 1)
			r.sh("cat >>%s <<'END'%sEND", name, block)
			continue
		}
		for _, example := range strings.Split(block, "\n$ ")[1:] {
			command, shown, _ := strings.Cut(strings.TrimSpace(example), "\n")
			switch {
			case strings.HasPrefix(command, "systemctl "):
			case regexp.MustCompile(`^(export |\w+=)`).MatchString(command):
				shell += "\n" + command
			default:
				out, err := r.try("%s\n%s", shell, edit(command))
				expectAsShown(t, command, shown, out, err)
			}
			if hook := hooks[command]; hook != nil {
				hook()
			}
		}
	}
}

func expectAsShown(t *testing.T, command, shown, out string, err error) {
	if isRefusal := strings.HasPrefix(shown, "softwired:"); isRefusal != (err != nil) {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
	varying := regexp.MustCompile(`[0-9a-f]{8,}|\d+%|\d+\.\d+\.\d+ | +`)
	for line := range strings.Lines(shown) {
		if !strings.Contains(varying.ReplaceAllString(out, ""), varying.ReplaceAllString(line, "")) {
			t.Errorf("%s printed\n%s\nwithout\n%s", command, out, line)
		}
	}
	if strings.Contains(command, "--fleet") && !strings.Contains(command, "convert") {
		contains(t, out, "at ams-1")
	}
}

func TestTheWayFromSnabbToAnAnsweredReport(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	c := n.cluster(0, "")
	r := c.addRelay("")
	h := n.ownHome(0)
	h.ce.sh("ip link set access address %s", homeMAC)
	r.sh("cp %s/deploy/lab/testdata/lwaftr.conf .", repo)
	var then string
	r.follow(t, r.sh("sed -n '/^## From Snabb/,$p' %s/docs/migrating.md", repo), map[string]func(){
		"systemctl restart softwired": func() {
			// The lab's links take the place of the old server's.
			r.management, _, _ = strings.Cut(r.sh("cat new/softwired.toml"), "[port.")
			r.configure()
			r.boot(lwRoutes...)
			r.awaitCluster(true)
		},
		"systemctl restart kea-dhcp6-server": func() {
			n.access.sh("ip route add 2001:db8:100::/40 via %s", onLink6(0))
			n.access.kea("kea-dhcp6", n.write("kea6.json", "%s", strings.NewReplacer(`"*"`, `"ce0"`,
				`"id": 1,`, `"id": 1, "interface": "ce0",`, `"Dhcp6": {`, `"Dhcp6": {
				"lease-database": {"type": "memfile", "name": "`+n.path("kea-leases6.csv")+`"},
				"server-id": {"type": "LL", "persist": false},
				"loggers": [{"name": "kea-dhcp6", "severity": "INFO", "output_options": [{"output": "stdout"}]}],`,
			).Replace(r.sh("cat kea-dhcp6.conf"))))
			h.configure(`dhcpv6 = "access"`, "[[domain]]\nmode = \"lw4o6\"")
			h.launch()
			sure := time.Now().Add(12 * time.Second) // nobody is named just after a lease began
			h.host.transfers(t, server4)
			time.Sleep(time.Until(sure))
			then = time.Now().Format(time.RFC3339)
		},
	}, func(command string) string {
		return strings.NewReplacer("2026-12-15T21:03:00Z", then, "/var/lib/kea/", "", "/etc/kea/", "").Replace(command)
	})
	out, _ := r.cli("lookup --sessions kea-leases6.csv --from 2026-01-01T00:00:00Z %s", "00:03:00:01:"+homeMAC)
	contains(t, out, "unknown", "found", "192.0.2.18", "PSID 1 of 6 bits")
}
