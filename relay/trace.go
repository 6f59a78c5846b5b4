package relay

import (
	"net/netip"

	"softwired/pktio"
	"softwired/relay/internal/trace"
)

// A Filter picks the frames that pass all its tests. The zero Filter picks every frame.
type Filter struct {
	Prefix  netip.Prefix // holds an address of the packet, before or after the relay
	Port    int          // is either port; 0 for any
	Verdict string       // "forwarded", "consumed", "held", "dropped" or one of DropReasons
}

// An Event is what became of one frame. Its slices are good only until the watcher returns.
type Event struct {
	From    pktio.Port
	Frame   []byte
	Verdict string
	Dropped bool
	Domain  string // empty if the frame belongs to none
	Rule    int    // from 1; 0 if no rule was used
	Sent    pktio.Burst
}

// Watch has the engine call see for each frame that f picks, until it is called with nil.
// Only those frames leave the fast path for it.
func (e *Engine) Watch(f Filter, see func(*Event)) {
	if e.see = see; see == nil {
		e.tracer.Set(trace.Filter{}, nil)
		return
	}
	e.tracer.Set(trace.Filter(f), e.report)
}
