package border_test

import (
	"testing"

	"softwired/internal/config"
	. "softwired/internal/testkit/rig"
)

func parse(t *testing.T, domain string) *Rig {
	c, err := config.Parse("relay.toml", "[[domain]]\nname = \"a\"\n"+domain)
	if err != nil {
		t.Fatal(err)
	}
	return NewRig(t, c.Table)
}

func TestA6rdRelayAnswersAtItsAnycastAddress(t *testing.T) {
	r := parse(t, "mode = '6rd'\nbr_address = '10.0.0.1'\nhairpin = false\n"+
		"rule = [{ipv6_prefix = '3fff::/32', ipv4_prefix = '10.0.0.0/8'}]")
	const anycast, ce, remote = "3fff:0:0:100::", "3fff:0:0:200::1", "2001:db8:99::1"
	r.Expect(r.Send(Access, IP("10.0.0.2", "10.0.0.1").Tunnel(IP(ce, anycast).WithTTL(1).Ping(1, nil))), Access,
		IP("10.0.0.1", "10.0.0.2").WithDF().Tunnel(IP(anycast, ce).Pong(1, nil)))
	r.Expect(r.Send(Internet, IP(remote, anycast).Ping(1, nil), IP(remote, anycast+"1").Ping(1, nil)), Internet,
		IP(anycast, remote).Pong(1, nil))
	r.ExpectVerdicts(map[string]uint64{"consumed": 2, "routing_loop": 1})
}

func TestALostFragmentOfATunnelPacketIsNotReported(t *testing.T) {
	sent := Down4.WithTTL(63).UDP(80, 1232, nil)
	check(t, "map-e", map[string]behaviour{
		"reassembly": {"", Access, FromCE.ICMP(3, 1, 0, ToCE.Tunnel(sent)), "consumed", 0, nil},
		"but hops": {
			"", Access, FromCE.ICMP(3, 0, 0, ToCE.Tunnel(sent)), "consumed", Internet, ownError4(Host4, 3, 1, 0, sent),
		},
	})
}

func TestExplicitMappingsAlone(t *testing.T) {
	r := parse(t, "mode = 'siit'\nrule = [{ipv4_prefix = '192.0.2.1', ipv6_prefix = '3fff::1'}, "+
		"{ipv4_prefix = '10.2.3.0/24', ipv6_prefix = '3fff:1::/64'}]")
	const far = "3fff:1::400:0:0:0"
	r.Expect(r.Send(Internet, IP(Host4, "192.0.2.1").UDP(1, 2, nil), IP("10.9.9.9", "192.0.2.1").UDP(1, 2, nil),
		IP(Host4, "10.9.9.9").UDP(1, 2, nil)),
		Access, IP(far, "3fff::1").WithTTL(63).UDP(1, 2, nil))
	r.Expect(r.Send(Access, IP("3fff:1::400:0:0:7", "3fff::1").UDP(1, 2, nil), IP(far, "3fff::2").UDP(1, 2, nil),
		IP(far, "::1").UDP(1, 2, nil)),
		Internet, IP(Host4, "192.0.2.1").WithTTL(63).UDP(1, 2, nil))
	expiring := IP("3fff::1", far).WithTTL(1).UDP(1, 2, nil)
	r.Expect(r.Send(Access, expiring), Access, IP("2001:db8:eeee:6::1", "3fff::1").ICMP(3, 0, 0, expiring))
	r.ExpectVerdicts(map[string]uint64{
		"forwarded": 2, "no_rule": 2, "not_for_relay": 1, "martian": 1, "ttl_expired": 1,
	})
}
