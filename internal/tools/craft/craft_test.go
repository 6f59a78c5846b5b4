package craft

import "testing"

func TestFragmentsJoinAgainAndChecksumsAreGood(t *testing.T) {
	for _, h := range []IP{Between("192.0.2.1", "198.51.100.1"), Between("2001:db8::1", "2001:db8::2")} {
		whole := h.UDP(1, 2, make([]byte, 999))
		for _, packet := range [][]byte{whole, h.TCP(1, 2, make([]byte, 999)), h.Ping(1, nil)} {
			if p, err := Read(packet); err != nil || p.Residue() != 0 {
				t.Errorf("%x: %v, and the checksum is off by %d", packet, err, p.Residue())
			}
		}
		pieces := Fragments(whole, 400, 7)
		if joined, err := Join(pieces); err != nil || len(pieces) != 3 || !Same(joined, whole) {
			t.Errorf("%d pieces gave %x, %v", len(pieces), joined, err)
		}
	}
}
