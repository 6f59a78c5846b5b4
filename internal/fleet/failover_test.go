package fleet

import (
	"testing"

	"softwired/internal/api"
)

func TestWhetherTheOthersCouldCarryTheLoad(t *testing.T) {
	relay := func(load, linkLoad float64, workers int) api.Relay {
		return api.Relay{Healthy: true, Load: load, LinkLoad: linkLoad, Workers: workers}
	}
	for name, c := range map[string]struct {
		relays []api.Relay
		want   bool
	}{
		"three at 60%":                  {[]api.Relay{relay(0.6, 0, 4), relay(0.6, 0, 4), relay(0.6, 0, 4)}, true},
		"two at 60%":                    {[]api.Relay{relay(0.6, 0, 4), relay(0.6, 0, 4)}, false},
		"a small one beside a large":    {[]api.Relay{relay(0.3, 0, 16), relay(0.3, 0, 2)}, false},
		"links that are over half full": {[]api.Relay{relay(0.1, 0.6, 4), relay(0.1, 0.6, 4)}, false},
		"the other is drained":          {[]api.Relay{relay(0.1, 0, 4), {Healthy: true, Drained: true}}, false},
	} {
		if got := failover(c.relays); got.Carried != c.want {
			t.Errorf("%s: %s", name, got.Text())
		}
	}
}
