package count

import (
	"net/netip"
	"testing"

	"softwired/relay/internal/verdict"
	"softwired/rules"
)

func TestCountersFollowTheirNames(t *testing.T) {
	rule := func(domain, number int, prefix string) rules.RuleName {
		return rules.RuleName{Domain: domain, Number: number, Inner: netip.MustParsePrefix(prefix)}
	}
	var c Counters
	first := &AccountNames{
		[]string{"a", "b"}, []rules.RuleName{rule(1, 1, "192.0.2.0/24"), rule(1, 2, "198.18.0.0/24")},
	}
	c.UseNames(first)
	c.Count(verdict.Forwarded, 1, true, 2, 100)
	c.Count(verdict.Forwarded, 2, false, 3, 200)
	c.Count(verdict.NoPort, 2, true, 1, 0)
	c.Count(verdict.NoRule, OfDomain(0), true, 1, 0)
	if moved := c.UseNames(first); moved != nil {
		t.Errorf("the same book moved them: %v", moved)
	}
	c.UseNames(&AccountNames{[]string{"b", "c"}, []rules.RuleName{rule(0, 1, "198.18.0.0/24")}})
	if c.Accounts[1] != (Account{Up: Traffic{3, 200}}) || c.RuleDrops[1] != 1 ||
		c.Accounts[OfDomain(0)] != (Account{Down: Traffic{2, 100}}) {
		t.Errorf("the kept rule has %+v, and the rest of its domain %+v", c.Accounts[1], c.Accounts[OfDomain(0)])
	}
	if c.DomainDrops[0].ByVerdict[verdict.NoPort] != 1 || c.DomainDrops[1] != (Drops{}) ||
		c.Dropped[verdict.NoRule] != 1 {
		t.Errorf("drops: %+v", c.DomainDrops)
	}
}
