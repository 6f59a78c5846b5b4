package api

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// How says how a change is to be made, and who asks for it.
type How struct {
	DryRun bool   `json:"dry_run"`
	Force  bool   `json:"force"` // in spite of any objection
	By     string `json:"by"`
}

// Objections are the reasons for which a change is refused, unless it is forced.
type Objections []string

// AddForce is the advice of a refusal, for a client that has another way to say it.
const AddForce = "add --force"

// Err returns the refusal, or nil if there is no objection.
func (all Objections) Err() error {
	if len(all) == 0 {
		return nil
	}
	return Errorf(Conflict, "%s; %s if that is meant", strings.Join(all, "; "), AddForce)
}

// Replayed is what a new config makes of a sample of the packets that came lately.
type Replayed struct {
	Packets int            `json:"packets"` // that the old one forwards
	Dropped map[string]int `json:"dropped"` // how many of those it drops, by the reason
}

// Add adds another sample.
func (r *Replayed) Add(more *Replayed) {
	r.Packets += more.Packets
	for reason, n := range more.Dropped {
		r.Dropped[reason] += n
	}
}

// Drops returns how many packets are dropped, and the reasons in words, the commonest first.
func (r *Replayed) Drops() (count int, why string) {
	reasons := slices.Sorted(maps.Keys(r.Dropped))
	slices.SortStableFunc(reasons, func(a, b string) int { return r.Dropped[b] - r.Dropped[a] })
	for i, reason := range reasons {
		count += r.Dropped[reason]
		reasons[i] = fmt.Sprintf("%d as %s", r.Dropped[reason], reason)
	}
	return count, strings.Join(reasons, ", ")
}

// Reloaded is the outcome of a reload.
type Reloaded struct {
	Generation uint64     `json:"generation"`
	Changes    []string   `json:"changes"`
	Affected   []Affected `json:"affected"`
	Objections Objections `json:"objections,omitempty"` // of a dry run, or that were overridden
	Replayed   *Replayed  `json:"replayed,omitempty"`   // of a dry run
	Untried    []string   `json:"untried,omitempty"`    // what a dry run could not try, and a reload may yet fail on
	Warnings   []string   `json:"warnings,omitempty"`
	ConfirmBy  time.Time  `json:"confirm_by,omitzero"`
}

// Reloads counts the attempts to reload. LastError is empty unless the latest one failed.
type Reloads struct {
	Succeeded uint64 `json:"succeeded"`
	Failed    uint64 `json:"failed"`
	LastError string `json:"last_error"`

	ConfirmBy time.Time `json:"confirm_by,omitzero"` // when the relay goes back, unless the config is confirmed
}

// Affected is the subscribers of one rule, or of a domain's bindings, whom a change of config hits.
type Affected struct {
	Domain   string         `json:"domain"`
	Rule     int            `json:"rule,omitzero"`
	Lose     uint64         `json:"lose"`               // all that they have
	Change   uint64         `json:"change"`             // their address or ports, or how they reach the relay
	Examples []netip.Prefix `json:"examples,omitempty"` // of the first few, on the access network
}

// Count returns how many subscribers are hit in either way.
func (a *Affected) Count() uint64 { return add(a.Lose, a.Change) }

// Sum adds some up, and keeps the first few examples.
func Sum(all []Affected) (sum Affected) {
	const examples = 3
	for _, a := range all {
		sum.Lose = add(sum.Lose, a.Lose)
		sum.Change = add(sum.Change, a.Change)
		sum.Examples = append(sum.Examples, a.Examples[:min(len(a.Examples), examples-len(sum.Examples))]...)
	}
	return sum
}

// add stops at a number that is too large to matter, since a rule with IPv6 on both sides can have room for any.
func add(a, b uint64) uint64 { return min(a+b, 1<<62) }

// Shorten keeps a list short enough to be stored. Its last entry stands for all the rest.
func Shorten(all []Affected) []Affected {
	const most = 20
	if len(all) <= most {
		return all
	}
	rest := Sum(all[most-1:])
	rest.Domain = "all others"
	return append(all[:most-1:most-1], rest)
}
