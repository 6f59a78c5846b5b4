package plan_test

import (
	"os"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/plan"
)

func TestAFilterThatCanNeverMatchIsNamed(t *testing.T) {
	const first = "[[filter]]\nname = \"first\"\naction = \"accept\"\n" +
		"protocol = \"udp\"\nsource_ports = [\"100-200\"]\n"
	for _, c := range []struct{ example, keys, want string }{
		{"map-t", `source = ["2001:db8::/40"]`, "no domain carries"},
		{"6rd", `destination = ["192.0.2.0/24"]`, "no domain carries"},
		{"map-t", `source = ["2001:db8::/40", "192.0.2.0/25"]`, ""},
		{"map-t", `protocol = "icmpv6"`, "ICMPv6 is ICMP"},
		{"6rd", `protocol = "icmpv6"`, ""},
		{"map-t", `protocol = "icmp"`, ""},
		{"map-t", "side = \"access\"\nsource = [\"203.0.113.0/24\"]", "names none there"},
		{"map-t", "side = \"internet\"\nsource = [\"203.0.113.0/24\"]", ""},
		{"map-t", "source = [\"203.0.113.0/24\"]\ndestination = [\"198.18.0.0/15\"]", "names none there"},
		{"lw4o6", "side = \"access\"\nsource = [\"203.0.113.0/24\"]", ""},
		{"map-t", "protocol = \"udp\"\nsource_ports = [123]", `"first" comes first`},
		{"map-t", "protocol = \"udp\"\nsource_ports = [123, 1900]", ""},
	} {
		path := "../../../deploy/examples/" + c.example + ".toml"
		text, _ := os.ReadFile(path)
		loaded, err := config.Parse(path, string(text)+first+"[[filter]]\nname = \"x\"\naction = \"drop\"\n"+c.keys)
		if err != nil {
			t.Fatal(err)
		}
		got := strings.Join(plan.UselessFilters(loaded.Filters, loaded.Table), "\n")
		if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s, %s: %q", c.example, c.keys, got)
		}
	}
}
