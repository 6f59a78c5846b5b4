package border_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"

	"softwired/internal/config"
	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

func tableOf(t *testing.T, domain string) *rules.Table {
	c, err := config.Parse("relay.toml", "[[domain]]\nname = \"test\"\n"+domain)
	if err != nil {
		t.Fatal(err)
	}
	return c.Table
}

// expectVerdict sends a packet on both paths.
func expectVerdict(t *testing.T, table *rules.Table, from pktio.Port, packet []byte, want string) {
	t.Helper()
	for _, r := range []*Rig{NewRig(t, table), NewRig(t, table).Slow()} {
		r.Send(from, packet)
		if got := r.Verdicts(); got[want] != 1 {
			t.Errorf("%v, not %s, for % x", got, want, packet[:min(len(packet), 80)])
		}
	}
}

const (
	sharedRule = "[[domain.rule]]\nipv4_prefix = \"192.0.2.0/24\"\nipv6_prefix = \"2001:db8::/40\"\nea_length = 16\n"
	firstCE    = "2001:db8:12:3400:0:c000:212:34"
	secondCE   = "2001:db8:12:3500:0:c000:212:35"
	tunnelEnd  = "2001:db8:ffff::1"
	mapE       = "mode = \"map-e\"\nbr_address = \"" + tunnelEnd + "\"\n"
	mapT       = "mode = \"map-t\"\ndmr = \"2001:db8:ffff::/96\"\n"
)

func TestSpecialAddressesInEachDirection(t *testing.T) {
	translator := tableOf(t, mapT+sharedRule)
	tunnel := tableOf(t, mapE+sharedRule)
	siit := tableOf(t, "mode = \"siit\"\ndmr = \"2001:db8:ffff::/96\"\n")
	for want, hosts := range map[string][]string{
		"martian": {"169.254.7.7", "192.0.0.8", "192.0.0.170", "192.0.0.255", "240.0.0.1", "127.0.0.1", "0.1.2.3"},
		"forwarded": {
			"169.253.7.7", "192.0.0.9", "192.0.1.1", "198.18.0.1", "100.64.0.1", "10.0.0.1", "203.0.113.255",
		},
	} {
		for _, host := range hosts {
			down := IP(host, "192.0.2.18").UDP(80, 1232, nil)
			up := IP("192.0.2.18", host).UDP(1232, 80, nil)
			expectVerdict(t, translator, Internet, down, want)
			expectVerdict(t, translator, Access, IP(firstCE, "2001:db8:ffff::"+host).UDP(1232, 80, nil), want)
			expectVerdict(t, tunnel, Internet, down, want)
			expectVerdict(t, tunnel, Access, IP(firstCE, tunnelEnd).Tunnel(up), want)
			expectVerdict(t, siit, Internet, down, want)
			expectVerdict(t, siit, Internet, up, want)
		}
	}
	anotherRelays := IP("192.0.0.8", "192.0.2.18").ICMP(11, 0, 0, Up4.UDP(1232, 80, nil))
	expectVerdict(t, tunnel, Internet, anotherRelays, "forwarded")
}

func TestNobodyReachesTheBroadcastAddressOfALink(t *testing.T) {
	table := tableOf(t, mapT+sharedRule+"[port.internet]\nipv4 = \"198.51.100.65/26\"\n")
	for host, want := range map[string]string{"127": "martian", "64": "martian", "126": "forwarded"} {
		expectVerdict(t, table, Access, IP(firstCE, "2001:db8:ffff::198.51.100."+host).UDP(1232, 80, nil), want)
		expectVerdict(t, table, Internet, IP("198.51.100."+host, "192.0.2.18").UDP(80, 1232, nil), want)
	}
}

func TestTheWellKnownPrefixHasNoPrivateAddresses(t *testing.T) {
	for key, want := range map[string]string{"": "martian", "allow_private = true\n": "forwarded"} {
		const dmr = "dmr = \"64:ff9b::/96\"\n"
		table := tableOf(t, key+dmr+"mode = \"map-t\"\n"+sharedRule)
		siit := tableOf(t, key+dmr+"mode = \"siit\"\n")
		for _, host := range []string{"10.1.2.3", "172.31.9.9", "192.168.0.1", "100.64.0.1", "203.0.113.9"} {
			if host == "203.0.113.9" {
				want = "forwarded"
			}
			expectVerdict(t, table, Access, IP(firstCE, "64:ff9b::"+host).UDP(1232, 80, nil), want)
			expectVerdict(t, table, Internet, IP(host, "192.0.2.18").UDP(80, 1232, nil), want)
			expectVerdict(t, siit, Internet, IP("192.0.2.18", host).UDP(80, 80, nil), want)
			expectVerdict(t, siit, Access, IP("64:ff9b::"+host, "64:ff9b::192.0.2.18").UDP(80, 80, nil), want)
		}
	}
}

func TestSixToFourHasOnlyGlobalSites(t *testing.T) {
	table := Example(t, "6to4")
	for site, want := range map[string]string{
		"172.16.0.2": "martian", "10.0.0.1": "martian", "169.254.1.1": "martian", "203.0.113.9": "forwarded",
	} {
		ip := netip.MustParseAddr(site).As4()
		host := fmt.Sprintf("2002:%x:%x::1", ip[:2], ip[2:])
		expectVerdict(t, table, Internet, IP("3fff::1", host).UDP(80, 80, nil), want)
		expectVerdict(t, table, Access, IP(site, "192.88.99.1").Tunnel(IP(host, "3fff::1").UDP(80, 80, nil)), want)
	}
	inLab := Example(t, "6to4", "allow_private = true")
	expectVerdict(t, inLab, Internet, IP("3fff::1", "2002:a00:1::1").UDP(80, 80, nil), "forwarded")
	for _, linkLocalOrIETFs := range []string{"2002:a9fe:101::1", "2002:c000:aa::1"} {
		expectVerdict(t, inLab, Internet, IP("3fff::1", linkLocalOrIETFs).UDP(80, 80, nil), "martian")
	}
	for remote, want := range map[string]string{"2001:10::1": "martian", "2001::1": "forwarded",
		"fd00::1": "forwarded"} {
		const host = "2002:a00:1::1"
		expectVerdict(t, inLab, Internet, IP(remote, host).UDP(80, 80, nil), want)
		expectVerdict(t, inLab, Access, IP("10.0.0.1", "192.88.99.1").Tunnel(IP(host, remote).UDP(80, 80, nil)), want)
	}
}

func TestSAMWithoutHairpinsKeepsBranchesApart(t *testing.T) {
	table := Example(t, "6to4", "hairpin = false")
	between := IP("2002:cb00:7109::1", "2002:cb00:710a::1").UDP(80, 80, nil)
	expectVerdict(t, table, Access, IP("203.0.113.9", "192.88.99.1").Tunnel(between), "filtered")
	expectVerdict(t, table, Internet, between, "pool_source")
}

func TestTheLastPortsOfDIVIGoToNobody(t *testing.T) {
	table := tableOf(t, "mode = \"divi-pd\"\ndmr = \"2001:db8:ffff::/96\"\n[[domain.rule]]\nsharing_ratio = 10\n"+
		"contiguous_ports = 7\nipv4_prefix = \"192.0.2.0/24\"\nipv6_prefix = \"2001:db8::/40\"\n")
	expectVerdict(t, table, Internet, Down4.UDP(80, 65519, nil), "forwarded")
	expectVerdict(t, table, Internet, Down4.UDP(80, 65520, nil), "excluded_port")
	expectVerdict(t, table, Internet, Down4.UDP(80, 65535, nil), "excluded_port")
}

func TestATagOfAProviderIsTheWrongVLAN(t *testing.T) {
	for _, tags := range [][]byte{{0x88, 0xa8, 0, 7}, {0x91, 0, 0, 7}, {0x81, 0, 0, 0, 0x81, 0, 0, 7}} {
		r := NewRig(t, Example(t, "map-t"))
		frame := r.Link(Internet).Frame(Down4.UDP(80, 1232, nil))
		r.Frames(Internet, bytes.Join([][]byte{frame[:12], tags, frame[12:]}, nil))
		r.ExpectVerdicts(map[string]uint64{"wrong_vlan": 1})
	}
}

func TestErrorsAboutTunnelsCanBeSilenced(t *testing.T) {
	lost := IP(tunnelEnd, firstCE).Tunnel(Down4.UDP(80, 1232, nil))
	report := IP("2001:db8:aaaa::1", tunnelEnd).ICMP(1, 0, 0, lost)
	expectVerdict(t, tableOf(t, mapE+sharedRule), Access, report, "consumed")
	expectVerdict(t, tableOf(t, "tunnel_errors = false\n"+mapE+sharedRule), Access, report, "filtered")
}

func TestAnErrorNamesARouterThatHasNoIPv4(t *testing.T) {
	router := netip.MustParseAddr("2001:db8:aaaa::1")
	const remote = "2001:db8:ffff::203.0.113.9"
	for _, size := range []int{0, 200, 1100} {
		Both(t, tableOf(t, "icmp_names_router = true\n"+mapT+sharedRule), func(r *Rig) {
			expired := IP(remote, firstCE).UDP(80, 1232, Data(size))
			message := r.Send(Access, IP(router.String(), remote).ICMP(3, 0, 0, expired))[0].Packet()[20:]
			extensions := message[8+4*int(message[5]):]
			want := append([]byte{0, 24, 2, 4, 0, 2, 0, 0}, router.AsSlice()...)
			sums := header.Sum(0).Bytes(message).Checksum() | header.Sum(0).Bytes(extensions).Checksum()
			if message[5] < 32 || extensions[0] != 0x20 || !bytes.Equal(extensions[4:], want) || sums != 0 {
				t.Errorf("% x", message)
			}
		})
	}
}

func TestFragmentsOfNeighboursGetTheirOwnIdentifications(t *testing.T) {
	const remote = "203.0.113.9"
	for domain, pieces := range map[string]func(ce string, port int, id uint32) [][]byte{
		mapT: func(ce string, port int, id uint32) [][]byte {
			return craft.Fragments(IP(ce, "2001:db8:ffff::"+remote).UDP(port, 80, Data(100)), 48, uint16(id))
		},
		mapE: func(ce string, port int, id uint32) (all [][]byte) {
			for _, piece := range craft.Fragments(IP("192.0.2.18", remote).UDP(port, 80, Data(100)), 48, uint16(id)) {
				all = append(all, IP(ce, tunnelEnd).Tunnel(piece))
			}
			return all
		},
	} {
		Both(t, tableOf(t, domain+sharedRule), func(r *Rig) {
			for _, c := range []struct {
				ce       string
				port     int
				id, want uint32
			}{
				{firstCE, 1232, 7, 2259}, {secondCE, 1236, 7, 2263}, {firstCE, 1232, 8, 3280}, {firstCE, 1232, 1233,
					1233},
			} {
				in := pieces(c.ce, c.port, c.id)
				out := r.Send(Access, in...)
				for _, sent := range out {
					h := sent.Packet()[:20]
					if id := binary.BigEndian.Uint16(h[4:]); uint32(id) != c.want ||
						header.Sum(0).Bytes(h).Checksum() != 0 {
						t.Errorf("%+v left as %d: % x", c, id, h)
					}
				}
				if len(out) != len(in) {
					t.Errorf("%+v: %v", c, out)
				}
			}
		})
	}
}
