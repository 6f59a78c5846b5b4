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
}

// Reseeded is the outcome of a reseed.
type Reseeded struct {
	Bindings int `json:"bindings"`
}
