package relay_test

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
)

func TestPortsCannotHideFromAFilterBehindAFragmentHeader(t *testing.T) {
	const noMail = "[[filter]]\nname = \"mail\"\nside = \"access\"\nprotocol = \"tcp\"\n" +
		"destination_ports = [25]\naction = \"drop\"\n"
	flow := craft.Between("3fff:0:102:300::1", "2001:db8:5::1")
	tcp := flow.TCP(2000, 25, nil)[40:]
	options := []byte{byte(layers.IPProtocolTCP), 0, 1, 4, 0, 0, 0, 0}
	firstFragment := func(next layers.IPProtocol, rest ...[]byte) []byte {
		header := []byte{byte(next), 0, 0, 1, 0, 0, 0, 7}
		return flow.Raw(layers.IPProtocolIPv6Fragment, append(header, slices.Concat(rest...)...))
	}
	for name, c := range map[string]struct {
		packet  []byte
		verdict string
	}{
		"only options":         {firstFragment(layers.IPProtocolIPv6Destination, options), "truncated"},
		"a part of the header": {firstFragment(layers.IPProtocolTCP, tcp[:8]), "truncated"},
		"ports behind options": {firstFragment(layers.IPProtocolIPv6Destination, options, tcp, Data(4)), "filtered"},
	} {
		t.Run(name, func(t *testing.T) {
			table := Example(t, "6rd")
			Both(t, table, func(r *Rig) {
				r.Enforce(noMail)
				r.Send(Access, craft.Between("10.1.2.3", table.Domains()[0].BRAddress.String()).Tunnel(c.packet))
				r.ExpectVerdicts(map[string]uint64{c.verdict: 1})
			})
		})
	}
}
