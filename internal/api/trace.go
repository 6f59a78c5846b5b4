package api

import "softwired/relay"

// A Trace asks for the next frames that a filter picks.
type Trace struct {
	relay.Filter
	Count int
}
