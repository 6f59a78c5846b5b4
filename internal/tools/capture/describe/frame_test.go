package describe_test

import (
	"strings"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/craft"
)

func TestAFrameIsToldInOneLineHoweverShort(t *testing.T) {
	for want, packet := range map[string][]byte{
		"10.2.3.4:80 > 192.0.2.18:1232 UDP": ToCE.Tunnel(Down4.UDP(80, 1232, nil)),
		"fragment 7 at 24":                  craft.Fragments(Down6.UDP(80, 1232, Data(40)), 24, 7)[1],
		"192.0.2.18:1232 > 10.2.3.4:80":     Down4.ICMP(11, 0, 0, Up4.UDP(1232, 80, nil)),
	} {
		frame := craft.Link{VLAN: 9}.Frame(packet)
		if got := describe.Frame(frame); !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
		for n := range frame {
			if got := describe.Frame(frame[:n]); got == "" || strings.Contains(got, "\n") {
				t.Errorf("%d bytes: %q", n, got)
			}
		}
	}
}
