package s46

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"testing"
)

// The bytes were laid out by hand from RFC 7598, for the rule of RFC 7597's appendix A.
const mapt = "0059" + "0015" + "001018c0000200" + "2820010db800" + "005d000406000000" +
	"005b" + "0009" + "4020010db8ffff0000"

func TestTheBytesOfARule(t *testing.T) {
	want := &Container{Code: CodeMAPT, DMR: netip.MustParsePrefix("2001:db8:ffff::/64"), Rules: []Rule{{
		IPv6Prefix: netip.MustParsePrefix("2001:db8::/40"), IPv4Prefix: netip.MustParsePrefix("192.0.2.0/24"),
		EALength: 16, Ports: Ports{IsSent: true, Offset: 6},
	}}}
	if got := hex.EncodeToString(want.Value()); got != mapt {
		t.Errorf("wrote %s", got)
	}
	if got, err := Read(CodeMAPT, want.Value()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v", got, err)
	}
	if _, err := Read(CodeMAPT, want.Value()[:20]); err == nil {
		t.Error("half a rule was read")
	}
}

func TestAPSIDIsInTheHighestBits(t *testing.T) {
	if got := hex.EncodeToString(Ports{Offset: 0, Length: 6, PSID: 1}.Value()); got != "00060400" {
		t.Error(got)
	}
}
