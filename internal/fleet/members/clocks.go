package members

import (
	"time"

	"softwired/internal/store/etcd"
	"softwired/internal/sys/clock"
)

// A presence says that a relay runs. Its time is of use only to those who hear it as it is written.
type presence struct {
	Instance string    `json:"instance"`
	Time     time.Time `json:"time"`
	Asks     bool      `json:"asks"` // the others to say their times again
}

const (
	sayEvery = time.Hour // since clocks drift
	askEvery = 20 * time.Second
)

// clocks tell the relay's watch what the clocks of the other relays say.
type clocks struct {
	watch *clock.Watch

	offset          int64 // of this machine's clock, when it last said its time
	saidAt, askedAt time.Time
	wasAsked        bool
	lacksOne        bool // another relay's time is unknown
	doubtsOne       bool // or is far off, which may only mean that it was heard late
}

func (c *clocks) listen(self string, all map[string]etcd.Entry[presence], inTouch bool) {
	const farOff = 10 * time.Second
	now := c.watch.Read()
	var offsets []int64
	c.wasAsked = false
	c.lacksOne = false
	c.doubtsOne = false
	for id, e := range all {
		switch {
		case id == self:
		case e.Heard.IsZero():
			c.lacksOne = true
		default:
			theirs := e.Value.Time.Add(time.Since(e.Heard))
			offsets = append(offsets, theirs.UnixNano()-int64(now.Uptime))
			c.wasAsked = c.wasAsked || e.Value.Asks && e.Heard.After(c.saidAt)
			c.doubtsOne = c.doubtsOne || theirs.Sub(now.Wall).Abs() > farOff
		}
	}
	c.watch.SetPeers(offsets, c.lacksOne || !inTouch)
}

// due returns the relay's presence, and whether that must be written.
func (c *clocks) due(self Self, written presence) (presence, bool) {
	now := c.watch.Read()
	asks := c.lacksOne && time.Since(c.askedAt) > time.Second || c.doubtsOne && time.Since(c.askedAt) > askEvery
	wasStepped := time.Duration(now.Offset()-c.offset).Abs() > time.Second
	isStale := written.Instance != self.Instance || time.Since(c.saidAt) > sayEvery
	return presence{self.Instance, now.Wall, asks}, asks || c.wasAsked || wasStepped || isStale
}

func (c *clocks) said(p presence) {
	now := c.watch.Read()
	// If the clock was stepped during the write, the offset is left wrong, so that it is said again.
	if now.Wall.Sub(p.Time).Abs() < SilentAfter {
		c.offset = now.Offset()
	}
	c.saidAt = time.Now()
	if p.Asks {
		c.askedAt = c.saidAt
	}
}
