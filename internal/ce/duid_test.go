package ce

import (
	"net"
	"testing"
)

func TestALinkWithNoMACStillHasItsOwnName(t *testing.T) {
	ppp := net.Interface{Name: "ppp0"}
	home := t.TempDir()
	name := func(dir string, others ...net.Interface) string {
		id, err := identify(&ppp, append(others, ppp), dir)
		if err != nil {
			t.Fatal(err)
		}
		return string(id.ToBytes())
	}
	got := name(home, net.Interface{HardwareAddr: []byte{0, 0, 0x5e, 0, 0x53, 1}})
	if got != "\x00\x03\x00\x01\x00\x00\x5e\x00\x53\x01" {
		t.Errorf("beside an Ethernet it is %x", got)
	}
	first := name(home)
	if first != name(home, net.Interface{HardwareAddr: []byte{2, 0, 0, 0, 0, 1}}) || first == name(t.TempDir()) {
		t.Error("the name does not last, or another CE has it too")
	}
}
