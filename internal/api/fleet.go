package api

import "time"

// A Fleet is the relays that share a cluster.
type Fleet struct {
	Relays   []Relay  `json:"relays"`
	Revision int      `json:"revision"`          // of the shared config; 0 if there is none
	Rollout  *Rollout `json:"rollout,omitempty"` // that is under way
}

// A Relay is one of them, as it last described itself.
type Relay struct {
	Name         string   `json:"name"`
	ID           string   `json:"id"` // tells apart two of one name
	Version      string   `json:"version"`
	Silent       bool     `json:"silent"`
	Healthy      bool     `json:"healthy"` // never if it is silent
	Drained      bool     `json:"drained"`
	Load         float64  `json:"load"` // of its busiest worker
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
	DryRun       bool    `json:"dry_run"`
	Force        bool    `json:"force"`
	WatchSeconds float64 `json:"watch_seconds"`
	By           string  `json:"by"`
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
}
