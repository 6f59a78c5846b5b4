package history

import (
	"slices"
	"time"

	"softwired/internal/sys/clock"
)

// patience is how long a new setting of the clock must last, at most, before answers rest on it alone.
const patience = 24 * time.Hour

// A boot is what is known of the time for which the machine was up once.
type boot struct {
	clock.Timeline
	Shift int64  `json:"shift"` // a stamp is the uptime plus this
	Spans []span `json:"spans"` // in which a relay was running, and recorded every change
}

// A span runs from one stamp to another, both included.
type span struct {
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

func (s span) holds(stamp int64) bool { return s.From <= stamp && stamp <= s.To }

func (b *boot) first() int64 { return int64(b.Settings[0].From) + b.Shift }
func (b *boot) last() int64  { return int64(b.Last().To) + b.Shift }

// stampsOf returns those of a setting. The time between two readings counts as the earlier one's.
func (b *boot) stampsOf(setting int) span {
	stamps := span{int64(b.Settings[setting].From) + b.Shift, b.last()}
	if setting+1 < len(b.Settings) {
		stamps.To = int64(b.Settings[setting+1].From) + b.Shift
	}
	return stamps
}

// cut forgets that anything was recorded outside some stamps.
func (h *History) cut(keep span) {
	for _, b := range h.boots {
		for i, s := range b.Spans {
			b.Spans[i] = span{max(s.From, keep.From), min(s.To, keep.To)}
		}
		b.Spans = slices.DeleteFunc(b.Spans, func(s span) bool { return s.From > s.To })
	}
	h.began = max(h.began, keep.From)
	h.version1End = min(h.version1End, keep.To)
	h.isDirty = true
}

// offsets returns, for each setting of a boot, the offsets that may have been true. A later boot whose clock has stood
// for long has a say too. It bears out those that lead up to it, and it rules out those that put the boot after it.
func (h *History) offsets(index int) [][]int64 {
	b := h.boots[index]
	all := b.Offsets(patience)
	at := slices.IndexFunc(h.boots[index+1:], func(later *boot) bool { return later.Held(*later.Last()) >= patience })
	if at < 0 {
		return all
	}
	later := h.boots[index+1+at]
	rebooted := later.Last().Offset
	isImpossible := func(offset int64) bool { return offset > rebooted }
	leadsUp := func(offset int64) bool { return time.Duration(rebooted-offset-int64(b.Last().To)).Abs() < time.Hour }
	for i := range all {
		all[i] = slices.DeleteFunc(slices.Clone(all[i]), isImpossible)
		if slices.ContainsFunc(all[i], leadsUp) {
			all[i] = slices.DeleteFunc(all[i], func(offset int64) bool { return !leadsUp(offset) })
		}
	}
	return all
}

// place returns the stamps that a time may stand for. It reports whether all were recorded, and there are any.
func (h *History) place(at int64) (stamps span, isCovered bool) {
	var claims []span
	isCovered = true
	if h.version1Span().holds(at) {
		claims = append(claims, span{at, at})
	}
	for index, b := range h.boots {
		for setting, offsets := range h.offsets(index) {
			claim, isClaimed := h.claim(b, setting, offsets, at)
			if isClaimed {
				claims = append(claims, claim)
				isCovered = isCovered && slices.ContainsFunc(b.Spans, func(s span) bool {
					return s.holds(claim.From) && s.holds(claim.To)
				})
			}
		}
	}
	if len(claims) == 0 {
		return stamps, false
	}
	stamps = claims[0]
	for _, claim := range claims {
		stamps = span{min(stamps.From, claim.From), max(stamps.To, claim.To)}
	}
	return stamps, isCovered
}

// claim returns the stamps that a time may stand for in a boot, and whether by any offset it falls in one setting.
func (h *History) claim(b *boot, setting int, offsets []int64, at int64) (stamps span, isClaimed bool) {
	own := b.stampsOf(setting)
	stamps = span{1<<63 - 1, 0}
	for _, offset := range offsets {
		stamp := at - offset + b.Shift
		// No report is about the future, so an offset that would put it there is not the true one. A little is
		// allowed for a reporter's clock.
		if b == h.current && stamp > b.last()+int64(time.Minute) {
			continue
		}
		if b == h.current {
			stamp = min(stamp, b.last())
		}
		isClaimed = isClaimed || own.holds(stamp)
		stamps = span{min(stamps.From, stamp), max(stamps.To, stamp)}
	}
	return stamps, isClaimed
}

// version1Span returns the times that version 1 answered for, which are their own stamps.
func (h *History) version1Span() span {
	s := span{h.began, h.version1End}
	if len(h.boots) > 0 {
		// The clock may have been ahead at the upgrade.
		for _, offset := range h.offsets(0)[0] {
			s.To = min(s.To, offset+int64(h.boots[0].Settings[0].From))
		}
	}
	return s
}

// An edge is the first or the last moment of a span, and its time as well as that is known.
type edge struct{ stamp, at int64 }

// edgesAround returns the last moment that was recorded before a time, and the first after it. Either may be zero.
func (h *History) edgesAround(at int64) (before, after edge) {
	consider := func(start, end edge) {
		if end.at <= at && end.at > before.at {
			before = end
		}
		if start.at > at && (after.at == 0 || start.at < after.at) {
			after = start
		}
	}
	if s := h.version1Span(); s.From <= s.To && h.version1End != 0 {
		consider(edge{s.From, s.From}, edge{s.To, s.To})
	}
	for index, b := range h.boots {
		offsets := h.offsets(index)[len(b.Settings)-1]
		if len(offsets) == 0 {
			continue
		}
		toTime := offsets[len(offsets)-1] - b.Shift
		for _, s := range b.Spans {
			consider(edge{s.From, s.From + toTime}, edge{s.To, s.To + toTime})
		}
	}
	return before, after
}

// horizon returns the stamp before which all is surely older than the history keeps. It counts only uptime that was
// seen to pass, so no clock can make it early.
func (h *History) horizon() int64 {
	left := int64(h.keep)
	for _, b := range slices.Backward(h.boots) {
		if b.last()-b.first() >= left {
			return b.last() - left
		}
		left -= b.last() - b.first()
	}
	return min(h.version1End, h.version1Last) - left
}
