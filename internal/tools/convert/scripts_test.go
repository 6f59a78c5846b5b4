package convert

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/lookup"
)

func TestAScriptGivesTheMappingsThatJoolWouldHave(t *testing.T) {
	const add2, add3 = "jool_siit eamt add 2001:db8:1::2 192.0.2.2", "jool_siit eamt add 2001:db8:1::3 192.0.2.3"
	for script, want := range map[string]string{
		"set -e; " + add2:                        "2",
		"modprobe jool_siit && " + add2:          "2",
		add2 + " || exit 1\n" + add3 + " # last": "2 3",
		add2 + "; exit; " + add3:                 "2",
		"sudo -E env A=b /usr/bin/" + add2:       "2",
		"sh -ec '" + add2 + "'":                  "2",
		"bash <<END\n" + add2 + "\nEND":          "2",
		"[root@r1 ~]# " + add2 + "\r\n$ " + add3: "2 3",
		`i=1; N=; : "${N:=192.0.2}" $((i++)); jool_siit eamt add 2001:db8:1::2 $N.$i`:     "2",
		"command -v jool_siit; command " + add2:                                           "2",
		add2 + "; modprobe -r jool_siit; jool_siit instance add -6 3fff::/96;" + add3:     "3",
		"never() { " + add3 + "; }; " + add2:                                              "2",
		"J=jool_siit; $J -idefault ea a 192.0.2.2 \\\n 2001:db8:1::2":                     "2",
		"for i in {2..3}; do jool_siit eamt add 2001:db8:1::$i 192.0.2.$((i)); done":      "2 3",
		`m() { jool_siit eamt add "2001:db8:1::$1" "192.0.2.$1"; }; m 2; m 3`:             "2 3",
		`j() { jool_siit "$@"; }; j eamt add 2001:db8:1::2 192.0.2.2`:                     "2",
		add2 + "\n" + add3 + "\njool_siit eamt remove 192.0.2.2/32":                       "3",
		add2 + "\n" + add3 + "\njool_siit eamt remove 2001:db8:1:0::3 192.0.2.3":          "2",
		add2 + "\njool_siit instance remove\njool_siit instance add -6 3fff::/96;" + add3: "3",
		"if [ -f x ]; then " + add2 + "; fi; " + add3:                                     "3 loss",
		"[ -f x ] && " + add2:                                     "loss",
		"false || " + add2:                                        "loss",
		"ssh r1 '" + add2 + "'":                                   "loss",
		". ./more.sh":                                             "loss",
		"jool_siit file handle more.json":                         "loss",
		add2 + " --colour":                                        "loss",
		"iptables -A FORWARD -p udp -j DROP":                      "loss",
		"for i in $(seq 9); do " + add2 + "; done":                "loss",
		"while read a b; do jool_siit eamt add $a $b; done <list": "loss",
	} {
		r, err := Convert("jool", "old", strings.NewReader("jool_siit instance add --pool6 3fff::/96\n"+script))
		if err != nil {
			t.Errorf("%s: %v", script, err)
			continue
		}
		var got []string
		for _, rule := range r.domains[0].Rules {
			got = append(got, fmt.Sprint(rule.IPv4Prefix.Addr().As4()[3]))
		}
		if r.Losses > 0 {
			got = append(got, "loss")
		}
		if strings.Join(got, " ") != want || len(r.domains) != 1 || len(r.Notes) != r.Losses {
			t.Errorf("%s: got %v, %v", script, got, r.Notes)
		}
	}
}

func TestJoolsInstancesAreKeptApart(t *testing.T) {
	c, notes := load(t, "jool", `ip netns exec a jool_siit instance add "$NAME" --netfilter --pool6 64:ff9b::/96
		ip netns exec b jool_siit instance add "$NAME" --netfilter --pool6 3fff::/96
		ip netns exec a jool_siit -i "$NAME" eamt add 2001:db8:1::/120 10.1.0.0/24`)
	if d := c.Domains; len(d) != 2 || len(d[0].Rules) != 1 || !d[0].AllowPrivate || d[1].AllowPrivate || notes != "[]" {
		t.Error(c.Model.TOML(), notes)
	}
}

func TestVPPsCommandsAreReadAsVPPReadsThem(t *testing.T) {
	const first = vppDomainLine + "psid-len 8 ip6-src 2001:db8:ffff::/64"
	const second = "map add domain ip4-pfx 198.18.0.0/24 ip6-pfx 3fff::/40 ea-bits-len 8 ip6-src 2001:db8:fffe::1"
	for script, want := range map[string]string{
		first + " map-t\n" + second: "map-t map-e",
		"vppctl -s cli.sock '" + first + "' && ip netns exec a vppctl -s cli.sock " + second: "map-t map-e",
		"vppctl <<END\ncomment { it's here }\n" + second + "\nEND":                           "map-e",
		first + "\nmap interface a map-t\nmap interface b\nmap interface a map-t del":        "map-e",
		second + "\nmap params fragment ignore-df on\nmap params fragment inner":             "map-e ignores",
		second + "\nmap params fragment inner ignore-df\nmap params fragment ignore-df off":  "map-e",
	} {
		c, notes := load(t, "vpp", script)
		var got []string
		for _, d := range c.Domains {
			got = append(got, string(d.Mode))
		}
		if strings.Contains(c.Model.TOML(), "ignore_df = true") {
			got = append(got, "ignores")
		}
		if strings.Join(got, " ") != want || notes != "[]" {
			t.Errorf("%s: got %v, %s", script, got, notes)
		}
	}
}

func TestWhatTheRelayWouldRefuseIsNotLeftBehind(t *testing.T) {
	var script strings.Builder
	for i := range 10_001 {
		fmt.Fprintf(&script, "map add domain ip4-pfx 100.64.%d.%d/32 ip6-pfx 3fff:0:%x::/48 ip6-src 2001:db8::%[3]x\n",
			i>>8, i&255, i+1)
	}
	dir := t.TempDir()
	r, err := Convert("vpp", "old", strings.NewReader(script.String()))
	if err == nil {
		_, err = r.Write(dir)
	}
	contains(t, fmt.Sprint(err), "converts to a config that is refused")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Error(left)
	}
}

func TestWhatSnabbWrites(t *testing.T) {
	const softwire = `softwire { ipv4 192.0.2.18; psid %s; b4-ipv6 2001:db8::7; br-address 2001:db8:ffff::1;
		port-set { psid-length 6; } }`
	for text, psid := range map[string]int{
		"softwire-config { binding-table { " + fmt.Sprintf(softwire, "010") + " } }": 8,
		"binding-table { " + fmt.Sprintf(softwire, "0x10") + " }":                    16,
		`br-instances { binding { bind-instance { name a; softwire-num-max 4294967295; binding-table { binding-entry {
			binding-ipv6info 2001:db8::7; binding-ipv4-addr 192.0.2.18; br-ipv6-addr 2001:db8:ffff::1;
			port-set { psid 3; psid-len 6; } } } } } }`: 3,
	} {
		c, notes := load(t, "snabb", text)
		if found, err := lookup.Query(c.Table, "2001:db8::7"); err != nil || found[0].PSID != psid || notes != "[]" {
			t.Errorf("%s: got %+v, %v, %s", text, found, err, notes)
		}
	}
}

func TestAFleetGetsPoolsAndNoFile(t *testing.T) {
	dir := t.TempDir()
	r, _ := Convert("snabb", "old", strings.NewReader(sample(t, "lwaftr.conf")))
	r.ForFleet([]string{"http://etcd.example.net:2379"})
	if _, err := r.Write(dir); err != nil {
		t.Fatal(err)
	}
	shared, _ := os.ReadFile(filepath.Join(dir, SharedName))
	contains(t, string(shared), `ipv4_pools = ["192.0.2.18/32"]`, "[[filter]]")
	own, err := config.Load(filepath.Join(dir, ConfigName))
	if err != nil || !own.SharesConfig || own.Model.Ports.Access == nil {
		t.Error(own, err)
	}
	contains(t, strings.Join(r.FleetCommands("new"), ";"), "fleet apply new/fleet.toml;", "new/bindings.csv")
}
