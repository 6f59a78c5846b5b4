// Package top works out from samples which subscribers have the most traffic, and the most drops.
package top

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"softwired/internal/mgmt"
	"softwired/relay"
)

// most is how many subscribers are told apart. When there are more, the lesser half is forgotten.
const most = 1 << 16

// A Tally adds samples up.
type Tally map[netip.Prefix]*mgmt.Talker

// Add counts a sample for all the frames that it stands for.
func (t Tally) Add(s *relay.Sample) {
	frames := float64(s.Every)
	for i, subscriber := range [...]netip.Prefix{s.Sender, s.Receiver} {
		if !subscriber.IsValid() {
			continue
		}
		if t[subscriber] == nil {
			t.makeRoom()
			t[subscriber] = &mgmt.Talker{Subscriber: subscriber}
		}
		talker := t[subscriber]
		if way := [...]*mgmt.Speed{&talker.Up, &talker.Down}[i]; s.Dropped {
			talker.DropsPerSecond += frames
		} else {
			way.PacketsPerSecond, way.BitsPerSecond = way.PacketsPerSecond+frames, way.BitsPerSecond+8*frames*float64(s.Length)
		}
	}
}

func (t Tally) makeRoom() {
	if len(t) >= most {
		for _, talker := range t.ranked(most, func(t *mgmt.Talker) float64 {
			return t.Up.PacketsPerSecond + t.Down.PacketsPerSecond + t.DropsPerSecond
		})[most/2:] {
			delete(t, talker.Subscriber)
		}
	}
}

func (t Tally) ranked(n int, by func(*mgmt.Talker) float64) []mgmt.Talker {
	all := slices.SortedFunc(maps.Values(t), func(a, b *mgmt.Talker) int {
		return cmp.Or(cmp.Compare(by(b), by(a)), a.Subscriber.Compare(b.Subscriber))
	})
	first := []mgmt.Talker{}
	for _, talker := range all[:min(n, len(all))] {
		if by(talker) > 0 {
			first = append(first, *talker)
		}
	}
	return first
}

// Result returns the first n of each list, for samples that took this long. It spends the tally.
func (t Tally) Result(seconds float64, n int) mgmt.Top {
	for _, talker := range t {
		for _, total := range []*float64{&talker.Up.PacketsPerSecond, &talker.Up.BitsPerSecond, &talker.Down.PacketsPerSecond, &talker.Down.BitsPerSecond, &talker.DropsPerSecond} {
			*total /= seconds
		}
	}
	return mgmt.Top{
		Seconds:   seconds,
		Senders:   t.ranked(n, func(t *mgmt.Talker) float64 { return t.Up.BitsPerSecond }),
		Receivers: t.ranked(n, func(t *mgmt.Talker) float64 { return t.Down.BitsPerSecond }),
		Dropped:   t.ranked(n, func(t *mgmt.Talker) float64 { return t.DropsPerSecond }),
	}
}
