// Package meter holds each subscriber to a rate, and counts the ports that each uses. It is one stage of the packet
// path: the burst loops and the general path both call it, once they know whose a packet is.
//
// A rate takes three steps, of which nearly all packets see only the first:
//
//	screen    a small table of the worker's own, which tells who is far below any rate, and lets those pass
//	account   for the others, the worker adds up what it has passed, and knows until when to drop
//	bucket    every 2 ms' worth, it pays that into a token bucket that all workers share
//
// Traffic is measured as the time that it takes at the subscriber's rate, so one table serves every rate.
package meter

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/limit"
	"softwired/rules"
)

// A Rate is the nanoseconds that a byte takes, times 2^16. The zero Rate is no limit.
type Rate uint64

// NewRate returns the Rate of so many bits a second, or with 0, no limit.
func NewRate(bitsPerSecond uint64) Rate {
	if bitsPerSecond == 0 {
		return 0
	}
	return Rate(max(uint64(8*time.Second)<<16/bitsPerSecond, 1))
}

func (r Rate) timeFor(bytes int) time.Duration {
	return time.Duration((uint64(r)*uint64(bytes) + 1<<15) >> 16)
}

// burst is how far ahead of its rate a subscriber may get. TCP needs that to outlast a retransmission timeout.
func (r Rate) burst() time.Duration { return max(220*time.Millisecond, r.timeFor(3000)) }

// A Subscriber is one direction of whoever shares a rate.
type Subscriber struct {
	key  uint64
	rate Rate
}

// hash stands in for an address. Two of a million have the same in one relay out of thirty million.
func hash(a rules.Addr) uint64 { return limit.Mix(a.Hi^0xa0761d6478bd642f, a.Lo^0xe7037ed1a0b428db) }

// Settings are what the workers of a relay meter by.
type Settings struct {
	Rules   *rules.Table
	Rates   []Rate // for each path; nil if no domain has one
	Limits  *Limits
	Buckets *Buckets
}

// A Meter is one worker's.
type Meter struct {
	// Census, if it is set, is counting ports.
	Census *Census

	settings Settings
	polices  bool
	now      time.Duration
	paid     [pktio.MaxBurst]bool // the frames of the burst that have been charged
	screen   screen
	random   uint64
	accounts *accounts
	reports  []Report
}

// Use makes s the settings from the next burst on. It allocates the first time that anybody has a rate.
func (m *Meter) Use(s Settings) {
	if s.Buckets != m.settings.Buckets {
		m.accounts = nil
	}
	m.settings = s
	m.polices = s.Rates != nil || s.Limits != nil
	if m.polices && m.accounts == nil {
		s.Buckets.join()
		m.screen.slots = new([screenSlots]uint32)
		m.screen.busy = new([screenSlots / 64]uint64)
		m.accounts = new(accounts)
		m.reports = make([]Report, 0, MaxReports)
	}
}

// IsOn reports whether the stage has anything to do with packets from a side.
func (m *Meter) IsOn(side pktio.Port) bool {
	return m.polices || m.Census != nil && side == pktio.Access
}

// Polices reports whether anybody has a rate.
func (m *Meter) Polices() bool { return m.polices }

// Begin starts a burst.
func (m *Meter) Begin(now time.Duration) {
	if m.polices {
		m.now = now
		m.screen.begin(now, m.settings.Buckets.workers.Load())
		clear(m.paid[:])
	}
}

// MarkPaid notes that a frame of the burst needs no more charging, should it go on to the general path.
func (m *Meter) MarkPaid(frame uint8) { m.paid[frame] = true }

// IsPaid reports whether MarkPaid was called for a frame.
func (m *Meter) IsPaid(frame uint8) bool { return m.paid[frame] }

// Subscriber returns whose rate an answered query counts against, for a packet from a side.
func (m *Meter) Subscriber(q *rules.Query, side pktio.Port) Subscriber {
	var s Subscriber
	if m.settings.Limits != nil && q.Path != 0 {
		s = m.settings.Limits.find(q.To)
	}
	if s.rate == 0 && m.settings.Rates != nil {
		s = Subscriber{hash(m.settings.Rules.SubscriberKeyOf(q)), m.settings.Rates[q.Path]}
	}
	s.key += uint64(side)
	return s
}

// IsBusy screens a packet of at most this many bytes. It reports whether the subscriber may be near its rate.
func (m *Meter) IsBusy(s Subscriber, length int) bool {
	return s.rate != 0 && m.screen.add(s, length)
}

// MarkBusy screens a burst. It sets a mark for each query, 1 or 0, and reports whether any is 1. The caller must put
// those to IsBusy, which keeps their slots up to date.
func (m *Meter) MarkBusy(queries []rules.Query, frames []pktio.Frame, side pktio.Port, busy *Marks) bool {
	m.sample(queries, frames, side)
	some := uint8(0)
	screen := m.screen
	if m.settings.Limits != nil || m.settings.Rules.HasPrefixHolders() {
		for i := range queries {
			busy[uint8(i)] = screen.wasBusy(m.Subscriber(&queries[i], side).key)
			some |= busy[uint8(i)]
		}
		return some != 0
	}
	// The usual case needs no call.
	for i := range queries {
		mark := screen.wasBusy(hash(queries[i].To) + uint64(side))
		busy[uint8(i)] = mark
		some |= mark
	}
	return some != 0
}

// sample puts a burst in the screen. A long one means that the worker is pressed, and then one packet in so many
// stands for the others. It takes a few more packets to notice a subscriber so, but not to keep hold of it.
func (m *Meter) sample(queries []rules.Query, frames []pktio.Frame, side pktio.Port) {
	stride := 1 + len(queries)/16
	m.random = m.random*6364136223846793005 + 1442695040888963407 // Knuth's
	for i := int(m.random >> 32 * uint64(stride) >> 32); i < len(queries); i += stride {
		q := &queries[i]
		m.screen.add(m.Subscriber(q, side), stride*int(frames[uint8(q.Tag)].Len))
	}
}

// Marks has one for each query of a burst.
type Marks = [pktio.MaxBurst]uint8
