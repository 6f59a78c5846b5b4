package main

import (
	"strings"
	"testing"
)

func TestTheToolsKnowTheClassesOf4rd(t *testing.T) {
	exampleA := mustRun(t, strings.Fields("plan --mode 4rd-t --ipv4 192.32.0.0/12 --ipv6 2001:db0::/28 "+
		"--aftr-prefix 3fff::/64 --delegated-length 52 --exclusive 65536 --subscribers 15000000")...)
	contains(t, exampleA, "15728640 subscribers, each with a /52 and 3840 ports",
		"a /48 and a whole address; 15794176 in all")
	path := write(t, "a.toml", []byte(exampleA))
	contains(t, mustRun(t, "check", path), "2 ports or more")
	contains(t, mustRun(t, "lookup", "--config", path, "2001:db2:2222::/52"), "3840", "ports 0-4095 and protocols")
	if out := mustRun(t, "lookup", "--config", path, "2001:db2:2222:2000::/52"); strings.Contains(out, "0-4095") {
		t.Error(out)
	}
}

func TestCheckExplainsSpecialAddresses(t *testing.T) {
	const domain = "[[domain]]\nname = \"s\"\nmode = \"siit\"\ndmr = \"64:ff9b::/96\"\n"
	contains(t, mustRun(t, "check", write(t, "a.toml", []byte(domain))), "warning", "allow_private = true")
	_, err := run("", "check", write(t, "b.toml", []byte(domain+"icmp_source = \"127.0.0.1\"\n")))
	if err == nil || !strings.Contains(err.Error(), "127.0.0.1 is a loopback address") {
		t.Error(err)
	}
}
