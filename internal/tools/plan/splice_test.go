package plan

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestExtendKeepsTheCommentsAndTheOrder(t *testing.T) {
	const start = "# Amsterdam\n[limits]\nanswers = 500 # ticket 12\n\n" +
		"# Homes\n[[domain]]\nmode = 'MAP-T' # since May\ndmr = \"2001:db8:ffff::/64\"\nname = \"home\"\n"
	const end = "\n# Shops\n[[domain]]\nname = \"lw\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8:fffe::1\"\n"
	for _, rules := range []string{
		"\n# The first pool\n[[domain.rule]]\nea_length = 12\n" +
			"ipv6_prefix = '2001:db8::/44'\nipv4_prefix = '192.0.2.0/24'\n",
		"rule = [ # the first [pool]\n{ea_length = 12, ipv6_prefix = '2001:db8::/44', ipv4_prefix = '192.0.2.0/24'}]\n",
	} {
		path := filepath.Join(t.TempDir(), "relay.toml")
		_ = os.WriteFile(path, []byte(start+rules+end), 0o600)
		more := Request{IPv4: []netip.Prefix{netip.MustParsePrefix("198.18.4.0/24")}}
		p, err := Extend(path, more, func(string) bool { return false })
		if err != nil {
			t.Fatal(err)
		}
		file := p.File()
		isKept := strings.HasPrefix(file, start+strings.TrimSuffix(rules, "]\n")) && strings.HasSuffix(file, end)
		if !isKept || len(tableOf(t, file).Domains()[0].Rules) != 2 {
			t.Error(file)
		}
		if alone := p.TOML(); !strings.HasPrefix(alone, "# Homes\n") || strings.Contains(alone, "Shops") {
			t.Error(alone)
		}
	}
}
