package change

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/rehearsal"
	"softwired/internal/control/snapshot"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/tools/plan"
	"softwired/lcore"
	"softwired/relay"
	"softwired/rules"
)

// recentWithin is how old a packet may be that a dry run replays.
const recentWithin = 5 * time.Minute

// judge works out the Effect, and takes it to the gate. That can take seconds, so it only takes its two tables while
// bindings stand still.
func (c *Change) judge() (err error) {
	ch := c.changer
	p := &proposal{what: c.what}
	var before *snapshot.Snapshot
	after := &snapshot.Snapshot{State: c.state}
	c.bindings.Inspect(func(table *rules.Table) {
		before = ch.Snapshots.Acquire()
		after.Table = table
		p.clash = c.bindings.Clash
	})
	defer ch.Snapshots.Release(before)

	c.describe(before, after)
	if len(c.Effect.Changes) > 0 {
		difference := rules.Compare(before.Table, after.Table)
		p.harmed = append(affectedBy(before, difference.Harms), c.strandedLeases(before, after)...)
		p.lists = listsOf(before, after, &difference)
		p.silences = c.rehearse(before, after, difference.Harms)
	}
	c.Effect.Affected = append([]api.Affected{}, p.harmed...)
	for _, l := range p.lists {
		if l.Count() > 0 {
			c.Effect.Affected = append(c.Effect.Affected, l.Affected)
		}
	}
	if !c.isDecided {
		c.Effect.Objections, err = ch.gate(p, c.how)
	}
	return err
}

// judgeLate takes to the gate the bindings that were made since the judgement. Call it while bindings stand still.
func (c *Change) judgeLate(after *rules.Table) error {
	if c.isDecided || c.how.Force {
		return nil
	}
	p := &proposal{what: c.what, clash: c.bindings.Clash}
	if c.changer.Snapshots.State() != nil {
		c.changer.Snapshots.ReadTable(func(before *rules.Table) {
			for i := range c.bindings.Added {
				if b := &c.bindings.Added[i]; rules.Harms(before, after, b) {
					holder := netip.PrefixFrom(netip.AddrFrom16(b.IPv6), 128)
					p.harmed = append(p.harmed, api.Affected{Lose: 1, Examples: []netip.Prefix{holder}})
				}
			}
		})
	}
	_, err := c.changer.gate(p, c.how)
	return err
}

func (c *Change) describe(before, after *snapshot.Snapshot) {
	c.Effect = api.Reloaded{Generation: before.Generation, Changes: before.Config.Changes(after.Config)}
	c.Effect.Warnings = append(plan.UselessFilters(after.Config.Filters, after.Table), after.Config.Warnings...)
	for i, l := range after.Links {
		if c.how.DryRun && l.VLAN != 0 && l.VLAN != before.Links[i].VLAN {
			c.Effect.Untried = append(c.Effect.Untried,
				fmt.Sprintf("%s: only its device can say whether it takes vlan %d", l.Place(), l.VLAN))
		}
	}
}

func affectedBy(before *snapshot.Snapshot, harms []rules.Harm) (all []api.Affected) {
	for _, h := range harms {
		all = append(all, api.Affected{
			Domain: before.Config.Domains[h.Domain].Name, Rule: h.Rule, Lose: h.Lose, Change: h.Change,
			Examples: h.Examples,
		})
	}
	return all
}

func domainsByName(s *snapshot.Snapshot) map[string]*rules.Domain {
	named := map[string]*rules.Domain{}
	for i := range s.Config.Domains {
		named[s.Config.Domains[i].Name] = &s.Config.Domains[i]
	}
	return named
}

// strandedLeases counts the leases that would not be renewed. They stay in the table, so that shows nothing of it.
func (c *Change) strandedLeases(before, after *snapshot.Snapshot) (all []api.Affected) {
	domains := domainsByName(after)
	for i := range before.Config.Domains {
		old := &before.Config.Domains[i]
		next := domains[old.Name]
		if next == nil || !old.DHCP.On() || old.DHCP == next.DHCP && slices.Equal(old.IPv4Pools, next.IPv4Pools) {
			continue
		}
		stranded := api.Affected{Domain: old.Name}
		// A store that cannot be read has already failed the change.
		_ = c.changer.Bindings.List(netip.PrefixFrom(netip.IPv4Unspecified(), 0), func(r *bindings.Record) error {
			isRenewed := r.Source == bindings.FromDHCP && r.Domain == old.Name && dhcp.Renews(old, &r.Binding)
			if isRenewed && !dhcp.Renews(next, &r.Binding) && !rules.Harms(before.Table, after.Table, &r.Binding) {
				stranded.Change++
				stranded.Examples = []netip.Prefix{netip.PrefixFrom(netip.AddrFrom16(r.IPv6), 128)}
			}
			return nil
		})
		if !next.DHCP.On() {
			stranded.Lose, stranded.Change = stranded.Change, stranded.Lose
		}
		if stranded.Count() > 0 {
			all = append(all, stranded)
		}
	}
	return all
}

// listsOf returns how the config's own bindings change, for each old domain that has any.
func listsOf(before, after *snapshot.Snapshot, d *rules.Difference) (all []list) {
	churns := map[string]*bindings.Churn{}
	for i, domain := range before.Config.Domains {
		churns[domain.Name] = &bindings.Churn{Domain: domain.Name, Had: before.Table.BindingCount(i)}
	}
	for _, b := range d.Unlisted {
		c := churns[before.Config.Domains[b.Domain].Name]
		c.Removed = append(c.Removed, b.Binding)
	}
	for _, b := range d.Listed {
		if c := churns[after.Config.Domains[b.Domain].Name]; c != nil {
			c.Added = append(c.Added, b.Binding)
		}
	}
	domains := domainsByName(after)
	for _, old := range before.Config.Domains {
		c := churns[old.Name]
		c.LastRow, c.Unended = after.Config.Unended[old.Name]
		if customer := old.Customers.Of(&c.LastRow); c.Unended && customer != "" {
			c.RenamesLastRow = customer != domains[old.Name].Customers.Of(&c.LastRow)
		}
		all = append(all, newList(c))
	}
	return all
}

// rehearse says which rules and domains would fall silent, but for those that are harmed already. For a dry run,
// it also replays the latest real packets.
func (c *Change) rehearse(before, after *snapshot.Snapshot, harms []rules.Harm) (silences []string) {
	skip := map[rehearsal.Unit]bool{}
	for _, h := range harms {
		skip[rehearsal.Unit{Domain: h.Domain, Rule: h.Rule}] = h.Rule > 0
	}
	// A router that answers on a link goes on sending as it does. With none, the new settings are the best guess.
	links := slices.Clone(after.Links)
	isAlive := func(g relay.Gateway) bool { return g.Alive }
	for i, l := range before.Links {
		if slices.ContainsFunc(before.Setup.Gateways(l.Number, lcore.Now()), isAlive) {
			links[i] = l
		}
	}

	r := rehearsal.New(before)
	for _, s := range r.Silences(after, links, skip) {
		place := fmt.Sprintf("domain %q", before.Config.Domains[s.Domain].Name)
		if s.Rule > 0 {
			place += fmt.Sprint(", rule ", s.Rule)
		}
		silences = append(silences, fmt.Sprintf("%s would pass no ordinary traffic for its %s (such as %s): %s",
			place, s.Subscribers(before), s.Example, s.Why))
	}
	if c.how.DryRun {
		c.Effect.Replayed = new(r.Replay(after, c.changer.RecentFrames(recentWithin)))
	}
	return silences
}
