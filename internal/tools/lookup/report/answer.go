package report

import (
	"fmt"
	"strings"

	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/timestamp"
)

// An asker answers one question.
type asker func(query, at string) verdict

// answer answers for a row's first side. It only points to another, whose holder is likely the victim.
func (c *columns) answer(row []string, options Options, ask asker) verdict {
	when, err := c.timeOf(row, c.time, options)
	if err != nil {
		return verdict{outcome: Unreadable, why: err}
	}
	first := c.firstSide()
	v := c.answerSide(row, first, when, ask)
	if v.outcome == Nobody {
		if pointer := c.pointElsewhere(row, when, ask); pointer != "" {
			v.why = fmt.Errorf("%w; but %s", v.why, pointer)
		}
	}
	if v.outcome != Found {
		return v
	}
	if options.Name != nil {
		moments, _ := timestamp.Moments(when)
		v.holder.MayBeAt(moments...)
	}
	if err := c.checkLastSeen(row, options, v, ask); err != nil {
		return verdict{outcome: Unreadable, why: err}
	}
	if first >= server {
		note := "this is the destination of the traffic, not its source; " + v.holder.Note
		v.holder.Note = strings.TrimSuffix(note, "; ")
	}
	return v
}

func (c *columns) answerSide(row []string, s side, when string, ask asker) (v verdict) {
	e, err := c.endpointOf(row, s)
	if err != nil {
		return verdict{outcome: Unreadable, why: err}
	}
	// Without its port, an address that is not shared still has one holder.
	v = ask(e.query, when)
	if v.outcome == Unreadable && e.doubt != nil && isAddress(e.query) {
		v.why = e.doubt
	}
	return v
}

// pointElsewhere says which other column has an address of ours, if any has.
func (c *columns) pointElsewhere(row []string, when string, ask asker) string {
	const pointer = "%s in the column %q is ours; to answer for that, give --columns ip=%[2]s"
	isOurs := func(query string) bool {
		// An address that is unreadable by now is a shared one with no port.
		outcome := ask(query, when).outcome
		return outcome == Found || outcome == Unreadable
	}
	for s := c.firstSide() + 1; s < sides; s++ {
		if c.addresses[s] == nil {
			continue
		}
		if e, err := c.endpointOf(row, s); err == nil && isAddress(e.query) && isOurs(e.query) {
			return fmt.Sprintf(pointer, e.query, c.header[c.addresses[s][0]])
		}
	}
	for i, cell := range row {
		if address := lookup.Rearm(cell); c.isStrayAddress(row, i) && isOurs(address) {
			return fmt.Sprintf(pointer, address, c.header[i]) + ",port=NAME"
		}
	}
	return ""
}

// checkLastSeen refuses a row whose port had another holder when it was last seen than when it was first seen.
// Feeds differ on which of the two sightings they give the port for.
func (c *columns) checkLastSeen(row []string, options Options, first verdict, ask asker) error {
	if text, _ := c.cell(row, c.lastSeen); text == "" {
		return nil
	}
	when, err := c.timeOf(row, c.lastSeen, options)
	if err != nil {
		return err
	}
	last := c.answerSide(row, c.firstSide(), when, ask)
	if last.outcome == Found {
		a, b := first.holder, last.holder
		if a.IPv6Prefix == b.IPv6Prefix && a.IPv6Address == b.IPv6Address {
			moments, _ := timestamp.Moments(when)
			a.MayBeAt(moments...)
			return nil
		}
	}
	return fmt.Errorf("the row can be read two ways, since the holder at %q is not known to be the holder at %q; "+
		"name the right one with --columns time=NAME", c.header[c.time[0]], c.header[c.lastSeen[0]])
}
