//go:build linux

package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
)

// The tests whose names start with TestPackaged need what make image builds, and make test-image runs them.

// onVeths gives the relay two veths in place of its TAP devices, and returns its config with these devices.
func (r *relay) onVeths(internet, access string) string {
	for _, c := range []struct {
		name      string
		router    *node
		addresses string
	}{
		{"inet", r.net.upstream, internet4(r.number, 2) + "/28 " + internet6(r.number, 2) + "/64"},
		{"access", r.net.access, access4(r.number, 2) + "/28 " + access6(r.number, 2) + "/64"},
	} {
		r.sh("ip link add %s type veth peer name %s netns %d", c.name, r.name, c.router.thread)
		r.sh("ip link set %[1]s up; ethtool -K %[1]s gro off", c.name)
		c.router.raise(r.name, c.addresses)
		c.router.sh("ethtool -K %s tx off", r.name)
	}
	text, err := os.ReadFile(r.configPath())
	r.check(err)
	return strings.NewReplacer("net_tap_internet,iface=inet", internet, "net_tap_access,iface=access", access).
		Replace(string(text))
}

func (r *relay) answers() bool {
	return r.client.Call(context.Background(), "GET", "/v1/status", nil, nil, new(api.Status)) == nil
}

func TestPackagedImageRelaysOnVeths(t *testing.T) {
	n := testLab(t).network()
	n.server.serve()
	r := n.newRelay(0, relayConfig{domains: taygaDomain, dpdk: `lcores = "auto"`})
	r.write(r.name+".toml", "%s", r.onVeths("${DEVICES[0]}", "${DEVICES[1]}"))
	const buildah = "buildah --root $PWD/store --runroot $PWD/run --storage-driver vfs "
	r.sh(buildah+"from --name relay oci-archive:%s/build/softwired.oci.tar", repo)
	contains(t, r.sh(buildah+"inspect relay"), `"Entrypoint": [ "/usr/bin/softwired" ], "Cmd": [ "run" ]`)
	// Buildah drops after it adds, so its usual capabilities are named one by one.
	const usual = "AUDIT_WRITE,CHOWN,DAC_OVERRIDE,FOWNER,FSETID,KILL,MKNOD,NET_BIND_SERVICE,SETFCAP,SETGID,SETPCAP," +
		"SETUID,SYS_CHROOT"
	drop := " --cap-drop CAP_" + strings.ReplaceAll(usual, ",", ",CAP_")
	r.process = r.start("sh", "-c", "exec "+buildah+"run --isolation chroot"+drop+" --cap-add CAP_NET_RAW "+
		"--cap-add CAP_NET_ADMIN --cap-add CAP_IPC_LOCK --env DEVICES=inet,access -v $PWD:$PWD relay softwired run "+
		"--config "+r.configPath())
	r.await("the container", func() bool {
		if !r.running() {
			t.Fatal(r.output())
		}
		return r.answers()
	})
	r.route(taygaRoutes...)
	home := n.taygaHome()
	home.host.pings(t, server4)
	home.host.transfers(t, server4)
	const thoseThree = "CapEff: 0000000000007000"
	contains(t, r.sh("cat /proc/$(pgrep -f '^[a-z/]*softwired run --config %s')/status", r.configPath()), thoseThree)
	r.sh("kill $(pgrep -f '^[a-z/]*softwired run --config %s')", r.configPath())
	r.check(r.wait())
}

// standIn is the systemctl of a root that has no systemd. It asks the test to restart the relay.
const standIn = `#!/bin/sh
[ "$1" = restart ] || exit 0
touch /restart
while [ -e /restart ]; do sleep 0.1; done
until [ -S /run/softwired/softwired.sock ]; do sleep 0.1; done
`

// A machine is a relay that is installed in a root of its own.
type machine struct {
	*relay
	root string
}

// restartIfAsked reports whether it was asked, and whether the relay was drained by then.
func (m *machine) restartIfAsked() (wasAsked, wasDrained bool) {
	if _, err := os.Stat(m.root + "/restart"); err != nil {
		return false, false
	}
	if m.process != nil {
		wasDrained = m.status().DrainHeld
		m.check(m.stop(syscall.SIGTERM))
	}
	m.process = m.start("unshare", "--mount", "sh", "-ec",
		`for tree in dev proc sys; do mount --rbind /$tree $0/$tree; done; exec chroot $0 softwired run`, m.root)
	m.await("the relay", m.answers)
	m.check(os.Remove(m.root + "/restart"))
	return true, wasDrained
}

func TestPackagedRoleUpgradesOneRelayAtATime(t *testing.T) {
	n := testLab(t).network()
	// Packages come from Debian's archive, so this runs outside the lab's namespaces.
	outside := func(script string) *process {
		return n.upstream.start("nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", os.Getpid()), "bash", "-ec", script)
	}
	setup := outside(fmt.Sprintf(`read -r archive release < <(%[1]s/deploy/vm/mirror)
		chmod 755 .
		unshare --mount mmdebstrap --quiet --variant=apt --include=python3-apt --skip=cleanup/apt/lists \
			$release relay0.root $archive
		cp /etc/hosts relay0.root/etc
		cp -a relay0.root relay1.root
		cp %[1]s/build/softwired_*.deb new.deb
		dpkg-deb --raw-extract new.deb old
		sed -i "s/^Version: .*/Version: 0.0.1/" old/DEBIAN/control
		go build -C %[1]s -trimpath -buildmode=pie -buildvcs=false -ldflags '-X main.release=0.0.1' \
			-o $PWD/old/usr/bin ./cmd/softwired
		dpkg-deb -Znone --build old old.deb`, repo))
	if err := setup.wait(); err != nil {
		t.Fatal(err, setup.output())
	}
	var machines []*machine
	inventory := "[relays]\n"
	for i := range 2 {
		m := &machine{relay: n.newRelay(i, relayConfig{domains: taygaDomain})}
		m.root = n.path(m.name + ".root")
		m.client = mgmt.NewClient(m.root + config.DefaultSocket)
		text := strings.NewReplacer(m.socket(), config.DefaultSocket, n.path(m.name+".state"), "/var/lib/softwired").
			Replace(m.onVeths("inet", "access"))
		n.check(os.WriteFile(m.root+"/usr/bin/systemctl", []byte(standIn), 0o755))
		inventory += fmt.Sprintf("%s ansible_host=%s softwired_config=%s\n", m.name, m.root,
			n.write(m.name+".j2", "%s{{ more | default('') }}\n", text))
		machines = append(machines, m)
	}
	n.write("inventory", "%s", inventory)

	// play returns Ansible's output, and the restarts that it made.
	play := func(variables string) (output, restarts string) {
		ansible := outside("HOME=$PWD LC_ALL=C.UTF-8 ansible-playbook -i inventory -c community.general.chroot " +
			"-e 'ansible_become=false ansible_remote_tmp=/tmp softwired_drain_seconds=1 softwired_recommends=false " +
			variables + "' " + repo + "/deploy/ansible/site.yml </dev/null")
		for ansible.running() {
			for i, m := range machines {
				if wasAsked, wasDrained := m.restartIfAsked(); wasAsked {
					other := machines[1-i]
					restarts += fmt.Sprintln(m.name, wasDrained, other.process != nil && !other.status().Draining)
				}
			}
			time.Sleep(50 * time.Millisecond)
		}
		return ansible.output(), restarts
	}
	with := func(name string) string { return "softwired_package=" + n.path(name) }
	if output, restarts := play(with("old.deb")); restarts != "relay0 false false\nrelay1 false true\n" {
		t.Fatal("to install:", restarts, output)
	}
	if output, restarts := play(with("new.deb")); restarts != "relay0 true true\nrelay1 true true\n" {
		t.Fatal("to upgrade:", restarts, output)
	}
	output, restarts := play(with("new.deb") + " more=nonsense")
	if restarts != "" || !strings.Contains(output, "failed=1") || strings.Contains(output, "relay1") {
		t.Error("with a bad config:", restarts, output)
	}
	for _, m := range machines {
		if s := m.status(); !s.Healthy || s.Draining || s.Version == "0.0.1" {
			t.Errorf("%s: %+v", m.name, s)
		}
	}
}

func TestTheKubernetesManifestAgreesWithItsConfig(t *testing.T) {
	text, _ := os.ReadFile(filepath.Join(repo, "deploy/kubernetes/softwired.yml"))
	documents := yaml.NewDecoder(bytes.NewReader(text))
	var configMap struct{ Data map[string]string }
	var set struct {
		Spec struct {
			Template struct {
				Spec struct {
					Containers []struct {
						Resources struct{ Limits map[string]string }
					}
				}
			}
		}
	}
	if err := cmp.Or(documents.Decode(&configMap), documents.Decode(&set)); err != nil {
		t.Fatal(err)
	}
	number := 0
	for resource := range set.Spec.Template.Spec.Containers[0].Resources.Limits {
		number++
		name := strings.NewReplacer(".", "_", "/", "_").Replace("PCIDEVICE_" + strings.ToUpper(resource))
		t.Setenv(name, fmt.Sprint("0000:3b:02.", number))
	}
	c, err := config.Parse("softwired.toml", configMap.Data["softwired.toml"])
	if err != nil {
		t.Fatal(err)
	}
	if faults := c.Missing(); len(faults) > 0 || !c.Lcores.IsAuto() || !strings.HasPrefix(c.Links[1].Device(),
		"0000:") {
		t.Error(faults, c.Lcores, c.Links[1].Device())
	}
}
