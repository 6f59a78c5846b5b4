package meter

import (
	"math"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/policy"
	"softwired/rules"
)

const (
	accountSets = 1 << 13
	// payEvery is how much a worker passes before it pays. Less would have workers fight over a bucket's cache line.
	payEvery    = 2 * time.Millisecond
	reportEvery = 50 * time.Millisecond
	// MaxReports is how many a worker keeps.
	MaxReports = 4096
)

type accounts [accountSets][2]Account

// An Account is what one worker knows of one busy subscriber. It fills a cache line.
type Account struct {
	key         uint64
	unpaid      time.Duration
	closedUntil time.Duration
	datagram    uint32 // the identification of the last first fragment that passed
	rest        int32  // and how many more bytes of that datagram may pass

	droppedPackets, droppedBytes uint64 // since the last report
	nextReport                   time.Duration
	rate                         Rate
}

// Account returns that of a busy subscriber. It is good until the next call.
func (m *Meter) Account(s Subscriber) *Account {
	key := s.key ^ uint64(s.rate)*rules.HashFactor // a new rate starts with no debt
	set := &m.accounts[key%accountSets]
	switch key {
	case set[0].key:
		return &set[0]
	case set[1].key:
		return &set[1]
	}
	a := &set[0]
	if set[1].closedUntil < a.closedUntil {
		a = &set[1]
	}
	if a.unpaid > 0 {
		m.pay(a)
	}
	if a.droppedPackets > 0 {
		m.report(a)
	}
	*a = Account{key: key, rate: s.rate}
	m.pay(a)
	return a
}

func (m *Meter) pay(a *Account) {
	debt := m.settings.Buckets.pay(a.key, a.unpaid, m.now)
	a.unpaid = 0
	a.closedUntil = m.now + debt - a.rate.burst()
}

// IsOpen reports whether the subscriber may have another packet now.
func (m *Meter) IsOpen(a *Account) bool { return m.now >= a.closedUntil }

// Charge counts a packet that passes.
func (m *Meter) Charge(a *Account, length int) {
	a.unpaid += a.rate.timeFor(length)
	if a.unpaid >= payEvery {
		m.pay(a)
	}
}

// PassesFragment is IsOpen for a fragment. The rest of a datagram follows its first fragment, which is no use alone.
func (m *Meter) PassesFragment(a *Account, id uint32, isFirst bool, length int) bool {
	isOpen := m.IsOpen(a)
	switch {
	case isFirst && isOpen:
		a.datagram = id
		a.rest = math.MaxUint16
	case !isFirst && id == a.datagram && a.rest > 0:
		a.rest -= int32(length)
		return true
	}
	return isOpen
}

// A Report is what one worker has dropped of one direction of one subscriber, since its last.
type Report struct {
	Key            uint64 // the same in all reports that count against one rate
	Packets, Bytes uint64
	Duration       time.Duration // that those bytes would have taken at the subscriber's rate
	Sample         Sample        // one of those packets; its Side is Nowhere if there is none
}

// A Sample is a packet that was over a rate.
type Sample struct {
	policy.Flow
	Side       pktio.Port
	Length     int
	IsFragment bool
}

// Refuse counts a packet that is dropped. If it returns a sample, the caller must fill that in.
func (m *Meter) Refuse(a *Account, length int) *Sample {
	a.droppedPackets++
	a.droppedBytes += uint64(length)
	if m.now < a.nextReport {
		return nil
	}
	return m.report(a)
}

// RefuseMore counts more packets that are dropped, in the same burst.
func (a *Account) RefuseMore(packets, bytes int) {
	a.droppedPackets += uint64(packets)
	a.droppedBytes += uint64(bytes)
}

// report does nothing while there is no room, and the account goes on adding up.
func (m *Meter) report(a *Account) *Sample {
	if len(m.reports) == cap(m.reports) {
		return nil
	}
	m.reports = append(m.reports, Report{
		Key: a.key, Packets: a.droppedPackets, Bytes: a.droppedBytes,
		Duration: time.Duration(float64(a.rate) * float64(a.droppedBytes) / (1 << 16)),
	})
	a.droppedPackets, a.droppedBytes = 0, 0
	a.nextReport = m.now + reportEvery
	return &m.reports[len(m.reports)-1].Sample
}

// TakeReports appends the reports so far to a list, and forgets them.
func (m *Meter) TakeReports(list []Report) []Report {
	list = append(list, m.reports...)
	m.reports = m.reports[:0]
	return list
}
