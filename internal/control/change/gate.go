package change

import (
	"context"
	"fmt"
	"net/netip"
	"strings"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
)

// A proposal is what a change would do, as far as that can take service from anybody.
type proposal struct {
	what string // for the audit log

	harmed   []api.Affected // by a rule, a pool or a domain's settings
	clash    error          // with a run-time binding
	silences []string       // of the rules and domains that would pass no ordinary traffic
	lists    []list
	lastOne  string // why a drain would leave the cluster with no healthy relay
}

// A list is a new list of a domain's bindings.
type list struct {
	*bindings.Churn
	bindings.Toll
}

func newList(c *bindings.Churn) list { return list{c, c.Toll()} }

// gate is the one way by which a change gets in. It returns the objections to a proposal, and an error if those stop
// it. They do not stop a dry run, which changes nothing, nor a change that is forced, which is audited.
func (ch *Changer) gate(p *proposal, how api.How) (api.Objections, error) {
	objections := p.objections()
	switch {
	case len(objections) == 0 || how.DryRun:
	case how.Force:
		ch.Log.Audit.Info("forced",
			zap.String("change", p.what), zap.String("by", how.By), zap.Strings("objections", objections))
		_ = ch.Log.Audit.Sync() // the log's own Fault reports a failure
	default:
		return objections, objections.Err()
	}
	return objections, nil
}

func (p *proposal) objections() (all api.Objections) {
	const most = 8
	if sum := api.Sum(p.harmed); sum.Count() > 0 {
		all = append(all, fmt.Sprintf("%d subscribers would lose or change their address or ports%s",
			sum.Count(), suchAs(sum.Examples)))
	}
	if p.clash != nil {
		all = append(all, p.clash.Error())
	}
	for i := range p.lists {
		if objection := p.lists[i].objection(); objection != "" {
			all = append(all, objection)
		}
	}
	if p.lastOne != "" {
		all = append(all, p.lastOne)
	}
	all = append(all, p.silences...)
	if len(all) > most {
		all = append(all[:most], "and there is more of the kind")
	}
	return all
}

// objection lets the churn of an ordinary night pass.
func (l *list) objection() string {
	const mostPercent, alwaysAllowed = 5, 10
	const mayBeCut = "its file has no final line end, so it may be cut off, and"
	name := l.Domain
	switch count := len(l.Removed); {
	case l.Empties():
		return fmt.Sprintf("domain %q would be left empty, and has %d bindings now%s", name, l.Had, suchAs(l.Examples))
	case count > alwaysAllowed && 100*count > mostPercent*l.Had:
		return fmt.Sprintf("domain %q would have %d of its %d bindings removed or moved, which is over %d%%%s",
			name, count, l.Had, mostPercent, suchAs(l.Examples))
	case l.Unended && l.Vanished > 0:
		return fmt.Sprintf("domain %q: %s it lacks %d bindings%s; if it is whole, end its last line",
			name, mayBeCut, l.Vanished, suchAs(l.Examples))
	case l.Unended && l.ChangesLastRow:
		return fmt.Sprintf(
			"domain %q: %s its last row changes 1 binding, that of %s; if it is whole, end its last line",
			name, mayBeCut, bindings.KeyOf(&l.LastRow))
	}
	return ""
}

func suchAs(subscribers []netip.Prefix) string {
	var names []string
	for _, p := range subscribers {
		names = append(names, strings.TrimSuffix(p.String(), "/128"))
	}
	if len(names) == 0 {
		return ""
	}
	return " (such as " + strings.Join(names, ", ") + ")"
}

// Import adds a list of bindings, or replaces a domain's by it.
func (ch *Changer) Import(ctx context.Context, m *bindings.Import, how api.ImportOptions) (api.Imported, error) {
	return ch.Bindings.Import(ctx, m, how, func(c *bindings.Churn) (api.Objections, error) {
		return ch.gate(&proposal{what: "a list of bindings", lists: []list{newList(c)}}, how.How)
	})
}

// A HandOver has another relay vouch for this one's traffic, or says why none does. Until done is called, the other
// relays take this one for drained.
type HandOver func() (done func(), whyNot string)

// StartDrain drains the relay. handOver is nil for one that has no cluster, and so cannot know of others.
func (ch *Changer) StartDrain(hold bool, how api.How, handOver HandOver) error {
	p := &proposal{what: "a drain"}
	if handOver != nil && !ch.Drain.IsOn() {
		var done func()
		done, p.lastOne = handOver()
		defer done()
	}
	objections, err := ch.gate(p, how)
	switch {
	case how.DryRun && !how.Force:
		return objections.Err()
	case err != nil || how.DryRun:
		return err
	}
	return ch.Drain.Start(hold)
}
