package api

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// A Fleet is the relays that share a cluster.
type Fleet struct {
	Relays   []Relay   `json:"relays"`
	Revision int       `json:"revision"`          // of the shared config; 0 if there is none
	Rollout  *Rollout  `json:"rollout,omitempty"` // that is under way
	Pools    []Pool    `json:"pools"`
	Failover *Failover `json:"failover,omitempty"` // unless no relay serves
}

// A Failover is how the other relays would fare if the busiest failed, and the routers shared its traffic equally.
type Failover struct {
	Busiest  string  `json:"busiest"`
	Others   int     `json:"others"`    // that serve
	Load     float64 `json:"load"`      // at most, of the worker that would then be the busiest
	LinkLoad float64 `json:"link_load"` // of the links that would then be the fullest
	Carried  bool    `json:"carried"`
}

// Text says that in a sentence.
func (f *Failover) Text() string {
	if f.Others == 0 {
		return fmt.Sprintf("If %s failed, no other relay would serve.", f.Busiest)
	}
	outcome := "could carry its traffic"
	if !f.Carried {
		outcome = "MIGHT NOT carry its traffic"
	}
	return fmt.Sprintf("If the busiest relay, %s, failed, the others %s: their load would be about %.0f%%, "+
		"and their links %.0f%% full.", f.Busiest, outcome, 100*f.Load, 100*f.LinkLoad)
}

// A Relay is one of them, as it last described itself.
type Relay struct {
	Name         string   `json:"name"`
	ID           string   `json:"id"` // tells apart two of one name
	Version      string   `json:"version"`
	Silent       bool     `json:"silent"`
	Healthy      bool     `json:"healthy"` // never if it is silent
	Drained      bool     `json:"drained"`
	Load         float64  `json:"load"`      // of its busiest worker
	LinkLoad     float64  `json:"link_load"` // the share of its links' speed that is in use, on the fuller side
	Workers      int      `json:"workers"`
	Fingerprint  string   `json:"fingerprint"`
	SharedConfig bool     `json:"shared_config"`
	Revision     int      `json:"revision"` // of the shared config that it has stored and runs; 0 if it runs another
	Problems     []string `json:"problems"`
	Warnings     int      `json:"warnings"`
	Differences  []string `json:"differences"` // from the config of the others to its own
}

// FleetCounts are how many relays a fleet has.
type FleetCounts struct {
	Serving   int `json:"serving"`
	Drained   int `json:"drained"`
	Unhealthy int `json:"unhealthy"`
	Silent    int `json:"silent"`
}

// Apply says how to roll a config out.
type Apply struct {
	How
	WatchSeconds float64 `json:"watch_seconds"`
	Unended      bool    `json:"unended,omitempty"`  // its file had no final line end, and so may be cut off
	Restores     int     `json:"restores,omitempty"` // the revision to which a rollback goes
}

// A Phase is how far a rollout has come.
type Phase string

// The phases of a rollout that is under way, in order, and then the ways in which it can end.
const (
	Uploading Phase = "uploading"
	Preparing Phase = "preparing"
	Watching  Phase = "watching"
	Spreading Phase = "spreading"

	Applied    Phase = "applied"
	Unchanged  Phase = "unchanged"
	Tried      Phase = "tried" // a dry run that every relay would take
	Refused    Phase = "refused"
	RolledBack Phase = "rolled_back"
)

// IsOver reports whether the phase is an end.
func (p Phase) IsOver() bool {
	return p != Uploading && p != Preparing && p != Watching && p != Spreading
}

// A Rollout is one attempt to change the shared config.
type Rollout struct {
	Apply
	ID       string     `json:"id"`
	Revision int        `json:"revision"` // that the config gets if it is applied
	At       time.Time  `json:"at"`
	Phase    Phase      `json:"phase"`
	Canary   string     `json:"canary,omitempty"` // the relay that takes it first
	Reason   string     `json:"reason,omitempty"` // why it was refused or rolled back
	Changes  []string   `json:"changes"`
	Affected []Affected `json:"affected"`
	Warnings []string   `json:"warnings"`

	Objections Objections `json:"objections,omitempty"`
	Replayed   *Replayed  `json:"replayed,omitempty"`
}

// Describe copies what a relay has found of a config.
func (r *Rollout) Describe(effect *Reloaded) {
	r.Changes = effect.Changes
	r.Affected = effect.Affected
	r.Warnings = slices.Concat(r.Warnings, effect.Warnings)
	r.Objections = effect.Objections
	r.Replayed = effect.Replayed
}

// A History is rollouts, the newest first.
type History []Rollout

// Find returns the index of a revision, or with 0, of the one to which a rollback goes. That is the one before the
// newest, where a revision that a rollback made counts as the one which it restored. So each rollback goes further.
func (h History) Find(revision int) (int, error) {
	newestBefore := func(next int) int {
		return slices.IndexFunc(h, func(r Rollout) bool { return r.Phase == Applied && r.Revision < next })
	}
	if revision > 0 {
		if at := newestBefore(revision + 1); at >= 0 && h[at].Revision == revision {
			return at, nil
		}
		return 0, Errorf(NotFound, "the history has no revision %d; see softwired fleet history", revision)
	}
	// Revisions have no gaps, unless a restore of etcd has lost some.
	exactly := func(revision int) int {
		if at := newestBefore(revision + 1); at >= 0 && h[at].Revision == revision {
			return at
		}
		return -1
	}
	at := newestBefore(math.MaxInt)
	for at >= 0 && h[at].Restores > 0 && h[at].Restores < h[at].Revision {
		at = exactly(h[at].Restores)
	}
	if at >= 0 {
		at = exactly(h[at].Revision - 1)
	}
	if at < 0 {
		return 0, Errorf(NotFound, "the history lacks the revision before; see softwired fleet history, and name one")
	}
	return at, nil
}
