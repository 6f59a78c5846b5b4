package provision

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/provision/kea"
)

const (
	domains = `
[[domain]]
name = "t"
mode = "map-t"
dmr = "2001:db8:ffff::/64"
rule = [{ipv4_prefix = "192.0.2.0/24", ipv6_prefix = "2001:db8::/40", ea_length = 16},
  {ipv4_prefix = "198.18.0.0/24", ipv6_prefix = "2001:db8:100::/40", ea_length = 16, psid_offset = 4}]
[[domain]]
name = "lw"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"
binding = [{ipv4 = "198.51.100.7", psid = 3, psid_length = 4, ipv6 = "2001:db8:200::c633:6407:3"}]
`
	pools = "link,prefix\n3fff:1::/64,2001:db8::/41\n3fff:2::/64,2001:db8:80::/41\n" +
		"3fff:2::/64,2001:db8:100::/40\n3fff:2::/64,2001:db8:200::/40\n"
	homes = "prefix,mac\n2001:db8:200::/56,02:00:5e:00:53:01\n"
)

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func relayOf(t *testing.T, text string) *Relay {
	c, err := config.Load(write(t, text))
	if err != nil {
		t.Fatal(err)
	}
	return New(c.Table)
}

func keaFor(r *Relay, pools, homes string) (string, error) {
	sites, errSites := ReadSites(strings.NewReader(pools))
	known, errHomes := ReadHomes(strings.NewReader(homes))
	if err := errors.Join(errSites, errHomes); err != nil {
		return "", err
	}
	server, _, err := r.Kea(sites, known)
	if err != nil {
		return "", err
	}
	var text strings.Builder
	err = server.Write(&text)
	return strings.Join(strings.Fields(text.String()), " "), err
}

func findings(t *testing.T, r *Relay, text string) string {
	server, err := kea.Read(write(t, text))
	if err != nil {
		t.Fatal(err)
	}
	found, err := r.Check(server)
	return fmt.Sprint(found, err)
}

func TestWhatIsWrittenSuitsKeaAndTheCheck(t *testing.T) {
	for _, isMesh := range []bool{false, true} {
		r := relayOf(t, domains)
		r.Mesh = isMesh
		text, err := keaFor(r, pools, homes)
		if got := findings(t, r, text); err != nil || got != "[] <nil>" {
			t.Error(got, err)
		}
		if out, err := exec.Command("/usr/sbin/kea-dhcp6", "-t", write(t, text)).CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, out)
		}
		c, err := r.Option(netip.MustParsePrefix("2001:db8:112:3400::/56"))
		if err != nil || len(c.Rules) != map[bool]int{false: 1, true: 2}[isMesh] {
			t.Error(c, err)
		}
	}
}

func TestEachDisagreementNamesItsHomes(t *testing.T) {
	r := relayOf(t, domains)
	right, _ := keaFor(r, pools, homes)
	for _, c := range [][3]string{
		{`"4, 0/0"`, `"6, 0/0"`, "offset is 6, and the relay has 4. That breaks 65,536 homes, from 2001:db8:100::/40"},
		{`"2001:db8:ffff::/64"`, `"64:ff9b::/96"`, "DMR is 64:ff9b::/96, and the relay has 2001:db8:ffff::/64"},
		{`"delegated-len": 56`, `"delegated-len": 60`, "it delegates a /60"},
		{"16, 24, 198.18.0.0", "16, 24, 198.18.1.0", "IPv4 prefix is 198.18.1.0/24"},
		{"0, 16, 24", "0, 15, 24", "EA length is 15"},
		{`"prefix": "2001:db8:100::"`, `"prefix": "2001:db8:300::"`, "under no rule"},
		{`"prefix": "2001:db8:100::"`, `"prefix": "2001:db8:300::"`, `rule 2 of domain "t": no pool`},
		{`"s46-cont-mapt" `, `"s46-cont-mape" `, "it sends no s46-cont-mapt"},
		{"2001:db8:fffe::1", "2001:db8:fffe::2", "BR address is 2001:db8:fffe::2"},
		{"3/4", "2/4", "PSID is 2 of 4 bits, and the relay has 3 of 4 bits. That breaks the home 2001:db8:200::/56"},
		{`"reservations"`, `"comment"`, "some have no reservation"},
	} {
		if got := findings(t, r, strings.Replace(right, c[0], c[1], 1)); !strings.Contains(got, c[2]) {
			t.Errorf("with %s: %s", c[1], got)
		}
	}
}

func TestOptionsAreInherited(t *testing.T) {
	r := relayOf(t, domains[:strings.Index(domains, ",\n")]+"]")
	c, _ := r.Option(netip.MustParsePrefix("2001:db8::/40"))
	const text = `{"Dhcp6": {"option-data": [{"code": 95, "csv-format": false, "data": "00"}],
		"shared-networks": [{"name": "n", "option-data": [{"code": 95, "csv-format": false, "data": "%x"}], "subnet6": [
		{"subnet": "3fff::/64", "pd-pools": [{"prefix": "2001:db8::", "prefix-len": 40, "delegated-len": 56}]}]}]}}`
	if got := findings(t, r, fmt.Sprintf(text, c.Value())); got != "[] <nil>" {
		t.Error(got)
	}
}

func TestWhatCannotBeProvisionedIsRefused(t *testing.T) {
	r := relayOf(t, domains)
	for _, c := range [][3]string{
		{pools, "prefix,duid\n", "the home is not known for 1 of the bindings"},
		{pools + "3fff:3::/64,2001:db8::/48\n", homes, "line 6: 2001:db8::/48 overlaps"},
		{pools + "3fff:3::/64,2001:db8:900::/40\n", homes, "is under no rule"},
		{pools, homes + "2001:db8:201::/56,02:00:5e:00:53:01\n", "line 3: 02:00:5e:00:53:01 is in an earlier row"},
	} {
		if _, err := keaFor(r, c[0], c[1]); !strings.Contains(fmt.Sprint(err), c[2]) {
			t.Errorf("%s: %v", c[2], err)
		}
	}
	many := "[[domain]]\nname = \"e\"\nmode = \"map-e\"\nbr_address = \"2001:db8::1\"\n"
	for i := range 50 {
		many += fmt.Sprintf("[[domain.rule]]\nipv4_prefix = \"100.64.%d.0/24\"\nipv6_prefix = \"3fff:%[1]x::/40\"\n"+
			"ea_length = 16\n", i)
	}
	r = relayOf(t, many)
	r.Mesh = true
	if _, err := r.Option(netip.MustParsePrefix("3fff::/56")); !strings.Contains(fmt.Sprint(err), "1,280") {
		t.Error(err)
	}
}
