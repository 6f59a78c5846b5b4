package relay

import (
	"net/netip"
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/recorder"
)

type (
	// A DropRecord is what the flight recorder has of one subscriber and reason.
	DropRecord = recorder.Entry
	// A Flow is what a packet's headers say of it.
	Flow = header.Flow
)

// ToAddress is the class of a DropRecord of packets for an address, at a port that nobody holds.
const ToAddress = recorder.ToAddress

// FindDrops returns the places of the records whose address is in any of some prefixes. It is the one method that is
// safe to call while the engine runs.
func (e *Engine) FindDrops(prefixes ...netip.Prefix) []int32 { return e.recorder.Find(prefixes...) }

// ReadDrops appends the records at those places to a list. Some may be of other addresses by now.
func (e *Engine) ReadDrops(list []DropRecord, places []int32) []DropRecord {
	return e.recorder.Read(list, places)
}

// FilterName returns that of a recorded drop's filter, unless the filters have changed since.
func (e *Engine) FilterName(number int32, at time.Duration) string {
	if filters := e.setup.fib.Policy.Filters; number > 0 && int(number) <= len(filters) && at > e.filtersSince {
		return filters[number-1].Name
	}
	return ""
}
