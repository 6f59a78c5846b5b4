package traffic

import (
	"fmt"
	"strings"
)

// Filters returns n tables of TOML, of every shape. None matches a flow that Flows makes, so a packet is tried
// against all.
func Filters(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "[[filter]]\nname = \"%d\"\naction = \"drop\"\n", i)
		switch i % 4 {
		case 0:
			fmt.Fprintf(&b, "protocol = \"udp\"\nsource_ports = [%d]\n", 1+i)
		case 1:
			fmt.Fprintf(&b, "side = \"access\"\nprotocol = \"tcp\"\ndestination_ports = [\"%d-%d\"]\n",
				100+2*i, 101+2*i)
		case 2:
			fmt.Fprintf(&b, "side = \"internet\"\nsource = [\"198.19.%d.0/24\"]\n", i%256)
		default:
			fmt.Fprintf(&b, "source = [\"100.64.%d.0/25\"]\ndestination = [\"203.0.113.%[1]d\"]\nprotocol = \"gre\"\n",
				i%256)
		}
	}
	return b.String()
}
