package dpdk

import (
	"slices"
	"strings"
	"testing"
)

func TestWhatASpecMeans(t *testing.T) {
	const ring = ",framesz=10240,blocksz=40960,framecnt=1024"
	for spec, want := range map[string]string{
		"eth0":                                   "net_af_packet_eth0,iface=eth0,qpairs=2" + ring,
		"enp59s0f0.10":                           "net_af_packet_enp59s0f0.10,iface=enp59s0f0.10,qpairs=2" + ring,
		"net_af_packet0,iface=eth0":              "net_af_packet0,iface=eth0" + ring,
		"net_af_packet0,iface=eth0,framesz=2048": "",
		"3b:00.0":                                "",
		"net_tap0":                               "",
		"virtio_user0":                           "",
		"f8615163-df3e-46c5-913f-f2d2f965ed0e":   "",
	} {
		if got := expand(spec, 2); got != want && (want != "" || got != spec) {
			t.Errorf("%s became %s", spec, got)
		}
	}
}

func TestABondsMembersAreFoundInEitherSpelling(t *testing.T) {
	for _, d := range []Device{
		{Members: []string{"a", "b"}},
		{Spec: "net_bonding0,mode=4,slave=a,slave=b"},
		{Spec: "net_bonding0,member=a,member=b,mode=1"},
	} {
		if !slices.Equal(d.Parts(), []string{"a", "b"}) {
			t.Errorf("%+v has %v", d, d.Parts())
		}
	}
}

func TestThePortsOfOneNICAreToldApart(t *testing.T) {
	ports := []string{"mlx4_0 port 1", "mlx4_0 port 2"}
	for spec, want := range map[string]string{
		"3b:00.0,port=0": "mlx4_0 port 1",
		"3b:00.0,port=1": "mlx4_0 port 2",
		"3b:00.0,port=2": `choose one, as in "0000:3b:00.0,port=0"`,
		"3b:00.0":        "it has 2 ports",
	} {
		if got, err := choosePort(spec, ports); got != want && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s is %q: %v", spec, got, err)
		}
	}
	got := allowList([]string{"3b:00.0,port=0", "net_tap0", "5e:00.0", "0000:3B:00.0,port=1"})
	if !slices.Equal(got, []string{"0000:3b:00.0,port=0,port=1", "0000:5e:00.0"}) {
		t.Errorf("EAL is given %q", got)
	}
}
