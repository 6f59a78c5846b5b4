package api

import "softwired/internal/bindings"

// Added is a binding that was added.
type Added struct {
	bindings.Row
	Warning string `json:"warning,omitempty"`
}

// Imported is the outcome of an import.
type Imported struct {
	Added   int `json:"added"`
	Already int `json:"already"` // were there, or came twice
	Expired int `json:"expired"` // leases that had run out
	Removed int `json:"removed"` // by a replacement, since its file lacked them
	// Rows of a backup that were the config's, and that this relay's config lacks.
	FromConfig int `json:"from_config"`
}

// Reseeded is the outcome of a reseed.
type Reseeded struct {
	Bindings int    `json:"bindings"`
	Replaced int    `json:"replaced"` // of etcd's, which this relay's copy lacked
	SavedTo  string `json:"saved_to,omitempty"`
}
