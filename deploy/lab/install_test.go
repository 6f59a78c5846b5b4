//go:build linux

package main

import (
	"os"
	"regexp"
	"testing"
)

func TestInstalledCopiesRelayWithoutTheCheckout(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ install, prefix string }{
		"the package": {
			"%[1]s/deploy/debian/build %[2]s .; dpkg-deb --extract softwired_*.deb root; [ ! -d root/lib ] || mv " +
				"root/lib root/usr; dpkg-deb --field softwired_*.deb Depends | grep -q librte-net-tap",
			"/usr",
		},
		"make install": {"%[1]s/deploy/install %[2]s /usr/local root", "/usr/local"},
	} {
		t.Run(name, func(t *testing.T) {
			n := testLab(t).network()
			n.server.sh(c.install, repo, binary)
			installed := n.path("root" + c.prefix)
			n.binary = n.write("without-checkout", "#!/bin/sh\nexec unshare --mount sh -c 'mount -t tmpfs none %s && "+
				"exec \"$0\" \"$@\"' %s/bin/softwired \"$@\"\n", repo, installed)
			n.check(os.Chmod(n.binary, 0o755))
			r := n.relay(relayConfig{domains: taygaDomain}, taygaRoutes...)
			n.taygaHome().host.pings(t, server4)

			contains(t, r.sh("%s version; %[1]s check --config root/etc/softwired/softwired.toml", n.binary), "commit",
				"DPDK", "is valid")
			contains(t, r.sh("man --warnings -M %s/share/man softwired softwired-trace", installed),
				"softwired-trace(8)", "--pcapng")
			contains(t, r.sh("%s/bin/softwired-bench run --help", installed), "--internet")
			r.sh("bash -n %s/share/bash-completion/completions/softwired", installed)
			out := r.sh("sed -i 's|=%s/bin|=%s/bin|' %[2]s/lib/systemd/system/*; "+
				"MANPATH=%[2]s/share/man systemd-analyze verify %[2]s/lib/systemd/system/*",
				c.prefix, installed)
			// It also speaks of the host's own units.
			if regexp.MustCompile(`(?m)^(/usr)?/lib/systemd/.*\n`).ReplaceAllString(out, "") != "" {
				t.Error(out)
			}
			left := r.sh("%s/deploy/uninstall %s root; find %s -type f ! -name copyright", repo, c.prefix, installed)
			if left != "" {
				t.Errorf("uninstall left %s", left)
			}
		})
	}
}

func TestALimitIsRefusedInAGigabyteOfAddressSpace(t *testing.T) {
	t.Parallel()
	n := testLab(t).node("host")
	out, _ := n.try("yes '#' | head -c 40M >big.toml; ulimit -v 1048576; %s check --config big.toml", binary)
	contains(t, out, "big.toml: it is larger than 32 MiB")
}

func TestAPrivatePrefixHoldsAllThatIsInstalled(t *testing.T) {
	t.Parallel()
	out := testLab(t).node("host").sh("%s/deploy/install %s /opt/relay root; ls root root/opt/relay/etc/*",
		repo, binary)
	contains(t, out, "root: opt root/opt/relay/etc/softwired: softwired.toml")
}
