package datagram

import (
	"fmt"
	"strings"
	"testing"

	"softwired/internal/tools/craft"
)

func TestOnlyWhatARelayMayChooseIsOverlooked(t *testing.T) {
	inner := craft.Between("203.0.113.2", "192.0.2.18")
	outer := craft.Between("2001:db8:ffff::1", "2001:db8:1::1")
	payload := []byte(strings.Repeat("payload ", 20))
	packet := inner.UDP(7, 1232, payload)
	halves := craft.Fragments(packet, 96, 1)
	damaged := outer.Tunnel(packet)
	damaged[len(damaged)-1]++
	elsewhere := craft.Between("2001:db8:ffff::1", "2001:db8:2::1")
	want := Of(outer.Tunnel(packet))

	for name, c := range map[string]struct {
		packets [][]byte
		fault   string
	}{
		"another TTL and class":   {[][]byte{outer.WithTTL(9).Tunnel(inner.WithTOS(4).UDP(7, 1232, payload))}, ""},
		"an encapsulation limit":  {[][]byte{craft.WithEncapsulationLimit(outer.Tunnel(packet))}, ""},
		"no UDP checksum":         {[][]byte{outer.Tunnel(craft.WithoutChecksum(packet))}, ""},
		"outer fragments":         {craft.Fragments(outer.Tunnel(packet), 64, 2), ""},
		"inner ones, last first":  {[][]byte{outer.Tunnel(halves[1]), outer.Tunnel(halves[0])}, ""},
		"a fragment that is lost": {[][]byte{outer.Tunnel(halves[0])}, "do not add up"},
		"another CE":              {[][]byte{elsewhere.Tunnel(packet)}, "to 2001:db8:2::1 came, in place of"},
		"no tunnel":               {[][]byte{packet}, "in place of"},
		"another port":            {[][]byte{outer.Tunnel(inner.UDP(7, 1233, payload))}, "other ports"},
		"a damaged payload":       {[][]byte{damaged}, "bad UDP checksum"},
	} {
		all, err := Gather(c.packets)
		if err == nil {
			err = all[0].Compare(&want, 0)
		}
		if (err == nil) != (c.fault == "") || !strings.Contains(fmt.Sprint(err), c.fault) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
