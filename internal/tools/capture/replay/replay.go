// Package replay runs captures through the engine, on the captures' own clock.
package replay

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/tools/capture"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/capture/explain"
	"softwired/pktio"
	"softwired/relay"
)

// Files are the captures of one port. Either may be empty.
type Files struct{ In, Out string }

// A Replay is what to run, and whom to tell.
type Replay struct {
	Config           *config.Config
	Internet, Access Files
	Blocked          []netip.Prefix
	Explain          func(api.Event) // may be nil
	Warn             func(string)
	Progress         io.Writer // gets the bytes of the captures as they are read

	Skipped int // by Run: frames that a relay had sent, in a capture of both directions
}

// A side is one side of the relay and its captures.
type side struct {
	Files
	id       pktio.Port
	links    []inLink
	in       *capture.Reader
	out      *capture.Writer
	next     *capture.Packet // packet, or at the end nil
	packet   capture.Packet
	snapped  int
	merged   int     // frames longer than the link could have carried
	relayMAC [6]byte // to which a frame was seen to come
}

// An inLink is a link on which a side's frames may have come.
type inLink struct {
	relay.Link
	number int
	anyMAC bool // the config has no MAC for it, so any frame is taken to be for it
}

// placeholderMAC returns a MAC for what the config leaves to the device or to ARP.
func placeholderMAC(port pktio.Port, station byte) [6]byte {
	return [6]byte{2, 0, 0, 0, 2 + 2*byte(port), station}
}

// Run plays the captures, and returns the engine's counters.
func (r *Replay) Run() (counters relay.Counters, err error) {
	sides := []*side{{Files: r.Internet, id: pktio.Internet}, {Files: r.Access, id: pktio.Access}}
	links := make([]relay.Link, len(r.Config.Links))
	for i, l := range r.Config.Links {
		links[i] = l.Link
		if l.MAC == [6]byte{} {
			links[i].MAC = placeholderMAC(l.Carries, 1)
		}
		for _, s := range sides {
			if l.Carries&s.id != 0 {
				s.links = append(s.links, inLink{links[i], i + 1, l.MAC == [6]byte{}})
			}
		}
	}
	defer func() {
		for _, s := range sides {
			err = errors.Join(err, s.close(r.Warn))
		}
	}()
	if err := r.open(sides); err != nil {
		return counters, err
	}
	setup := relay.NewSetup(r.Config.Table, links, nil).With(relay.NewPolicy(r.Config.Filters, r.Config.Limits).
		Blocking(r.Blocked))
	for _, s := range sides {
		setup.Assume(s.id, placeholderMAC(s.id, 2))
	}
	engine := relay.New(setup, 0)
	err = r.play(engine, sides)
	engine.Read(&counters)
	return counters, err
}

// open reads each input's first packet before it creates an output, so that a bad input costs no file.
func (r *Replay) open(sides []*side) (err error) {
	taken := []string{r.Config.Path}
	if r.Internet.In == "-" && r.Access.In == "-" {
		return errors.New("standard input can be only one of the two captures; save the other to a file")
	}
	for _, s := range sides {
		if s.In == "" {
			continue
		}
		if s.in, err = capture.Open(s.In, r.Progress); err != nil {
			return err
		}
		if err := s.advance(r.Warn); err != nil {
			return err
		}
		taken = append(taken, s.In)
	}
	for _, s := range sides {
		if s.Out == "" {
			continue
		}
		if slices.ContainsFunc(taken, func(other string) bool { return sameFile(s.Out, other) }) {
			return fmt.Errorf("%s: it is already one of this replay's files, and would be overwritten; name another",
				s.Out)
		}
		if s.out, err = capture.Create(s.Out); err != nil {
			return err
		}
		taken = append(taken, s.Out)
	}
	return nil
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && first.Mode().IsRegular() && os.SameFile(first, second)
}

func (r *Replay) play(engine *relay.Engine, sides []*side) error {
	var (
		burst     pktio.Burst
		buffer    []byte
		start, at time.Time
		now       time.Duration
	)
	if r.Explain != nil {
		var explainer explain.Explainer
		engine.Watch(0, relay.Filter{}, func(e *relay.Event) {
			event := describe.NewEvent(at, e)
			event.Why = explainer.Why(r.Config.Table, e)
			r.Explain(event)
		})
	}
	for first := true; ; first = false {
		s := sides[0]
		if other := sides[1]; s.next == nil || other.next != nil && other.next.Time.Before(s.next.Time) {
			s = other
		}
		if s.next == nil {
			return nil
		}
		at = s.next.Time
		if first {
			start = at
		}
		now = max(now, min(at.Sub(start), 100*365*24*time.Hour)) // the engine's clock may not go back
		if on := s.linkOf(s.next); s.isOutgoing(r.Config, on, s.next) {
			r.Skipped++
		} else {
			if on.isTooLong(s.next) {
				s.merged++
			}
			burst.Reset()
			engine.Tick(&burst, now, false)
			buffer = burst.Load(buffer, on.completeFrame(s.next, placeholderMAC(s.id, 2)))
			burst.Links = pktio.OnLink(on.number)
			engine.Process(&burst, now)
			for port, frame := range burst.Outgoing {
				if out := sides[port-pktio.Internet].out; out != nil {
					out.Write(at, frame)
				}
			}
		}
		if err := s.advance(r.Warn); err != nil {
			return err
		}
	}
}

func (s *side) advance(warn func(string)) error {
	var err error
	s.packet, err = s.in.Next()
	s.next = nil
	switch {
	case err == nil:
		s.next = &s.packet
		if s.packet.Snapped {
			s.snapped++
		}
	case errors.Is(err, capture.ErrCutOff):
		warn(err.Error() + "; the packets before it were replayed")
	case !errors.Is(err, io.EOF):
		return err
	}
	return nil
}

const macs, tag = 12, 4

// linkOf returns the link that has a frame's MAC and VLAN, or failing that its VLAN, or else the first.
func (s *side) linkOf(p *capture.Packet) *inLink {
	if p.Bare || len(p.Frame) < macs+tag {
		return &s.links[0]
	}
	vlan := 0
	if binary.BigEndian.Uint16(p.Frame[macs:]) == 0x8100 {
		vlan = int(binary.BigEndian.Uint16(p.Frame[macs+2:]) & 0xfff)
	}
	at := slices.IndexFunc(s.links, func(l inLink) bool { return l.VLAN == vlan && l.MAC == [6]byte(p.Frame) })
	if at < 0 {
		at = slices.IndexFunc(s.links, func(l inLink) bool { return l.VLAN == vlan })
	}
	return &s.links[max(at, 0)]
}

// isTooLong reports whether a frame is longer than the link's MTU allows.
func (s *inLink) isTooLong(p *capture.Packet) bool {
	header := macs + 2
	if len(p.Frame) > header && binary.BigEndian.Uint16(p.Frame[macs:]) == 0x8100 {
		header += tag
	}
	const checksum = 4 // which some captures keep
	return len(p.Frame) > header+s.MTU+checksum
}

// completeFrame supplies what a capture may lack or add, depending on where it was taken: MACs and a VLAN tag.
func (s *inLink) completeFrame(p *capture.Packet, gateway [6]byte) []byte {
	frame := p.Frame
	if len(frame) < macs+tag+2 {
		return frame
	}
	if p.Bare {
		gateway = cmp.Or(s.GatewayMAC, gateway)
		copy(frame[6:], gateway[:])
	}
	if p.Bare || s.anyMAC && frame[0]&1 == 0 {
		copy(frame, s.MAC[:])
	}
	switch tagged := binary.BigEndian.Uint16(frame[macs:]) == 0x8100; {
	case tagged && s.VLAN == 0:
		return slices.Delete(frame, macs, macs+tag)
	case !tagged && p.Bare && s.VLAN != 0:
		return slices.Insert(frame, macs, 0x81, 0, byte(s.VLAN>>8), byte(s.VLAN))
	}
	return frame
}

func (s *side) close(warn func(string)) error {
	if s.snapped > 0 {
		warn(fmt.Sprintf("%s: %d packets were cut short by the snap length, and count as truncated; capture with -s 0",
			s.In, s.snapped))
	}
	if s.merged > 0 {
		warn(fmt.Sprintf("%s: %d packets are longer than the link's mtu, and may count as too_big. The capturing "+
			"kernel's offloads probably merged them; capture again after ethtool -K DEVICE gro off gso off tso off "+
			"lro off",
			s.In, s.merged))
	}
	if s.in != nil {
		s.in.Close()
	}
	if s.out != nil {
		return s.out.Close()
	}
	return nil
}
