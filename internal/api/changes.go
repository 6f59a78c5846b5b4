package api

import "time"

// Reloaded is the outcome of a reload.
type Reloaded struct {
	Generation uint64     `json:"generation"`
	Changes    []string   `json:"changes"`
	Affected   []Affected `json:"affected"`
	Untried    []string   `json:"untried,omitempty"` // what a dry run could not try, and a reload may yet fail on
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
	Domain    string `json:"domain"`
	Rule      int    `json:"rule,omitzero"`
	Lose      uint64 `json:"lose"`      // all that they have
	Change    uint64 `json:"change"`    // their address or ports, or how they reach the relay
	Estimated bool   `json:"estimated"` // from a sample
}
