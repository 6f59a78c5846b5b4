//go:build linux

package main

import (
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestWhoHadItThen(t *testing.T) {
	t.Parallel()
	const rule = "[[domain]]\nname = \"home\"\nmode = \"map-t\"\ndmr = \"2001:db8:fffe::/64\"\n" +
		"[[domain.rule]]\nipv4_prefix = \"198.18.0.0/24\"\nipv6_prefix = \"3fff:100::/40\"\nea_length = 16\n"
	now := func() string { return time.Now().UTC().Format(time.RFC3339Nano) }
	r := testLab(t).network().newRelay(0, relayConfig{domains: rule + lwDomain + inConfig})
	before := now()
	r.launch()
	r.check(r.bind("192.0.2.7", "2001:db8:7::1"))
	first := now()
	r.mustCLI("binding del --domain lw 192.0.2.7")
	between := now()
	r.check(r.bind("192.0.2.7", "2001:db8:8::1"))
	r.domains = strings.NewReplacer("3fff:100::", "3fff:200::", "2001:db8:9::1", "2001:db8:a::1").Replace(r.domains)
	r.configure()
	r.mustCLI("reload --force")
	second := now()
	r.shutDown(t)

	contains(t, r.sh("%s lookup --config relay0.toml --at %s 192.0.2.7:80", binary, first), "2001:db8:7::1",
		"the holder changed at")
	r.launch()
	for query, holders := range map[string][2]string{
		"192.0.2.7:80":     {"2001:db8:7::1", "2001:db8:8::1"},
		"192.0.2.9":        {"2001:db8:9::1", "2001:db8:a::1"},
		"198.18.0.18:1232": {"3fff:100:12:3400::/56", "3fff:200:12:3400::/56"},
	} {
		contains(t, r.mustCLI("lookup --at %s %s", first, query), holders[0])
		contains(t, r.mustCLI("lookup --at %s %s", second, query), holders[1])
	}
	r.refuses(t, "lookup --at "+between+" 192.0.2.7:80", "nobody at")
	r.refuses(t, "lookup --at "+before+" 192.0.2.7:80", "unknown: the history begins")
	span := func(query string) string {
		out, _ := r.cli("lookup --from %s --until %s %s", before, second, query)
		return strings.Join(regexp.MustCompile(`unknown |nobody |found |shared |2001:db8:\d::1`).
			FindAllString(out[:strings.LastIndex(out, "softwired:")], -1), "")
	}
	if got := span("192.0.2.7:80"); got != "unknown nobody found 2001:db8:7::1nobody found 2001:db8:8::1" {
		t.Error(got)
	}
	if got := span("2001:db8:8::/56"); got != "unknown found 2001:db8:8::1" {
		t.Error(got)
	}
	if got := span("198.18.0.18"); got != "unknown "+strings.Repeat("shared ", 2*256) {
		t.Error(got)
	}
	r.write("report.csv",
		"Source Port;src_ip;Timestamp\n80;192.0.2.7;%s\n80;192.0.2.7;%s\n80;192.0.2.7;03/04/2026 10:00\n",
		first, between)
	r.refuses(t, "lookup --csv report.csv", ";found;", "2001:db8:7::1", ";nobody;", "two ways",
		"1 row found a holder, 1 found nobody, 1 could not be read")
}

func TestARowWithNoPortListsWhoSharedTheAddress(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain + sharedRule})
	r.launch()
	const add = "binding add --domain lw --psid-length 4 --psid %d 192.0.2.7 2001:db8:%[1]d::1"
	r.mustCLI(add+" --customer anna", 1)
	r.mustCLI(add, 2)
	then := time.Now().Format(time.RFC3339Nano)
	r.mustCLI("binding del --domain lw --psid-length 4 --psid 1 192.0.2.7")
	r.mustCLI(add, 3)
	r.write("report.csv", "seen,host,sport\n%s,192.0.2.7,0\n%[1]s,198.18.0.18,0\n", then)
	r.refuses(t, "lookup --csv report.csv --columns ip=host", "0 rows found a holder",
		`shared by 2001:db8:1::1 (anna), 2001:db8:2::1"`, `shared by 3fff:100:12::/49, 3fff:100:12:8000::/49"`)
}

const sharedRule = `
[[domain]]
name = "halves"
mode = "map-t"
dmr = "3fff:ffff::/64"
[[domain.rule]]
ipv4_prefix = "198.18.0.0/24"
ipv6_prefix = "3fff:100::/40"
ea_length = 9
psid_offset = 0
`

func TestABackupGivesBackWhatWasSaved(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	other := strings.NewReplacer(`"lw"`, `"=other"`, "192.0.2.0/24", "198.18.0.0/24", brAddress, "2001:db8:fffe::1").
		Replace(lwDomain)
	r := n.relay(relayConfig{domains: other + lwDomain + leasesToAll + inConfig}, lwRoutes...)
	c := n.client("2001:db8:7::1", 7, true)
	ip := c.lease()
	r.mustCLI("binding add --domain =other --psid 3 --psid-length 4 198.18.0.1 2001:db8:8::1")
	saved := r.mustCLI("binding list --csv")
	r.write("saved.csv", "%s", saved)
	r.shutDown(t)

	r.sh("rm -r relay0.state")
	r.boot(lwRoutes...)
	contains(t, r.mustCLI("binding import saved.csv"), "added 2 bindings")
	restored := r.mustCLI("binding list --csv")
	if restored != saved || !strings.Contains(saved, ",dhcp,20") || !c.lease().Equal(ip) {
		t.Errorf("saved:\n%srestored:\n%s", saved, restored)
	}
}

func TestAReloadRefusesAnEmptiedBindingsFile(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain + `bindings_file = "lw.csv"`})
	r.write("lw.csv", "ipv4,ipv6\n192.0.2.1,2001:db8::1\n")
	r.launch()
	r.write("lw.csv", "")
	r.refuses(t, "reload", "would be left empty")
	r.awaitBindings(1)
	r.write("lw.csv", "ipv4,ipv6\n")
	r.mustCLI("reload --force")
	r.awaitBindings(0)
}

func TestLookupReadsTheStoreOfARelayThatHasStopped(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain})
	r.launch()
	r.check(r.bind("192.0.2.7", "2001:db8:7::1"))
	r.shutDown(t)
	const lookup = "%s lookup --config relay0.toml 192.0.2.7:80"
	contains(t, r.sh(lookup, binary), "2001:db8:7::1")
	out, _ := r.try("echo damaged >relay0.state/bindings.db; "+lookup, binary)
	contains(t, out, "unknown", "cannot be read")
}
