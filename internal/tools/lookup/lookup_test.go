package lookup_test

import (
	"strings"
	"testing"

	"softwired/internal/testkit/rig"
	"softwired/internal/tools/lookup"
)

func TestEveryWayOfAskingFindsTheSubscriberOfRFC7599(t *testing.T) {
	table := rig.Example(t, "map-t")
	for _, query := range []string{
		"192.0.2.18:1232", " 192.0.2.18 1232 ", "[::ffff:192.0.2.18]:1232", "2001:db8:12:3400::/56", rig.CE6,
	} {
		a, err := lookup.Query(table, query)
		if err != nil || len(a) != 1 || a[0].IPv6Address != rig.Addr(rig.CE6) || a[0].PSID != 0x34 ||
			a[0].PortCount != 252 {
			t.Errorf("%q: %+v, %v", query, a, err)
		}
	}
	for query, want := range map[string]string{
		"192.0.2.18:99999": "cannot be read", "192.0.2.18:80": "80", "10.0.0.1:2000": "10.0.0.1",
	} {
		if _, err := lookup.Query(table, query); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", query, err)
		}
	}
}
