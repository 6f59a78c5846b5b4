// Package top works out from samples which subscribers have the most traffic, and the most drops.
package top

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/relay"
	"softwired/rules"
)

// most is how many subscribers are told apart. When there are more, the lesser half is forgotten.
const most = 1 << 16

// A Totals adds samples up.
type Totals map[netip.Prefix]*api.Talker

// Add counts a sample for all the frames that it stands for.
func (t Totals) Add(s *relay.Sample) {
	frames := float64(s.Every)
	for i, subscriber := range [...]netip.Prefix{s.Sender, s.Receiver} {
		if !subscriber.IsValid() {
			continue
		}
		if t[subscriber] == nil {
			t.makeRoom()
			t[subscriber] = &api.Talker{Subscriber: subscriber}
		}
		talker := t[subscriber]
		direction := [...]*api.Speed{&talker.Up, &talker.Down}[i]
		if s.Dropped {
			talker.DropsPerSecond += frames
		} else {
			direction.PacketsPerSecond += frames
			direction.BitsPerSecond += 8 * frames * float64(s.Length)
		}
	}
}

func (t Totals) makeRoom() {
	if len(t) >= most {
		for _, talker := range t.ranked(most, func(t *api.Talker) float64 {
			return t.Up.PacketsPerSecond + t.Down.PacketsPerSecond + t.DropsPerSecond
		})[most/2:] {
			delete(t, talker.Subscriber)
		}
	}
}

func (t Totals) ranked(n int, by func(*api.Talker) float64) []api.Talker {
	all := slices.SortedFunc(maps.Values(t), func(a, b *api.Talker) int {
		return cmp.Or(cmp.Compare(by(b), by(a)), a.Subscriber.Compare(b.Subscriber))
	})
	first := []api.Talker{}
	for _, talker := range all[:min(n, len(all))] {
		if by(talker) > 0 {
			first = append(first, *talker)
		}
	}
	return first
}

// Result returns the first n of each list, for samples that took this long. It spends the totals.
func (t Totals) Result(seconds float64, n int) api.Top {
	for _, talker := range t {
		for _, total := range []*float64{
			&talker.Up.PacketsPerSecond,
			&talker.Up.BitsPerSecond,
			&talker.Down.PacketsPerSecond,
			&talker.Down.BitsPerSecond,
			&talker.DropsPerSecond,
		} {
			*total /= seconds
		}
	}
	return t.lists(seconds, n)
}

// Sum adds up the tops of some relays, which are given by their names, and returns the first n of each list.
func Sum(tops map[string]api.Top, seconds float64, n int) api.Top {
	totals := Totals{}
	for _, name := range slices.Sorted(maps.Keys(tops)) {
		top := tops[name]
		isAdded := map[netip.Prefix]bool{} // a talker has all its figures in each list that it is in
		for _, talker := range slices.Concat(top.Senders, top.Receivers, top.Dropped) {
			if isAdded[talker.Subscriber] {
				continue
			}
			isAdded[talker.Subscriber] = true
			talker.Relay = name
			if sum := totals[talker.Subscriber]; sum != nil {
				talker.Up = sum.Up.Add(talker.Up)
				talker.Down = sum.Down.Add(talker.Down)
				talker.DropsPerSecond += sum.DropsPerSecond
				talker.Relay = sum.Relay + ", " + name
			}
			totals[talker.Subscriber] = &talker
		}
	}
	return totals.lists(seconds, n)
}

func (t Totals) lists(seconds float64, n int) api.Top {
	return api.Top{
		Seconds:   seconds,
		Senders:   t.ranked(n, func(t *api.Talker) float64 { return t.Up.BitsPerSecond }),
		Receivers: t.ranked(n, func(t *api.Talker) float64 { return t.Down.BitsPerSecond }),
		Dropped:   t.ranked(n, func(t *api.Talker) float64 { return t.DropsPerSecond }),
	}
}

// Name fills in what each talker holds.
func Name(top *api.Top, t *rules.Table) {
	for _, list := range [][]api.Talker{top.Senders, top.Receivers, top.Dropped} {
		for i := range list {
			if found, _ := t.Delegation(list[i].Subscriber); len(found) > 0 {
				list[i].Domain = found[0].Domain
				list[i].Address = found[0].InnerAddress.String()
				list[i].PSID = found[0].Ports.PSID
			}
		}
	}
}
