package flood

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/api"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// ends returns the subscriber's end of a sampled packet, and the other.
func ends(s *relay.PolicedSample) (own, remote netip.Addr, ownPort, remotePort int) {
	if s.Side == pktio.Internet {
		return s.Dst.IP(), s.Src.IP(), s.DstPort, s.SrcPort
	}
	return s.Src.IP(), s.Dst.IP(), s.SrcPort, s.DstPort
}

// describe returns the flood as it is now, or nil if nobody holds what it is aimed at any more.
func (s *suspect) describe(before *api.Flood, dropped api.Speed, t *rules.Table) *api.Flood {
	// Several bindings may share a limit. The one that gets the most stands for all.
	holders := map[rules.Subscriber]int{}
	for i := range s.samples {
		address, _, port, _ := ends(&s.samples[i])
		if holder, err := t.Holder(address, port); err == nil {
			holder.InnerAddress, holder.OuterAddress = netip.Addr{}, netip.Addr{}
			holders[holder]++
		}
	}
	if len(holders) == 0 {
		return nil
	}
	holder, _ := commonest(holders)
	f := &api.Flood{
		Subscriber: holder.Outer, Domain: holder.Domain, Address: holder.Inner,
		PSID: holder.Ports.PSID, PSIDLength: holder.Ports.Length,
		Direction: api.Down, Since: before.Since, BitsPerSecond: before.BitsPerSecond, MadeOf: partsOf(s.samples),
		Dropped: dropped,
	}
	if s.excess > 0 {
		f.BitsPerSecond = roundRate(8 * float64(s.bytes) / s.excess.Seconds())
	}
	if holder.Ports.Length > 0 {
		f.Ports = holder.Ports.Ranges()
	}
	if s.samples[0].Side == pktio.Access {
		f.Direction = api.Up
	}
	return f
}

// roundRate undoes the rounding of the workers' arithmetic, by keeping four digits.
func roundRate(rate float64) uint64 {
	unit := math.Pow10(int(math.Log10(rate)) - 3)
	return uint64(math.Round(rate/unit) * unit)
}

func commonest[K comparable](counts map[K]int) (key K, count int) {
	for k, n := range counts {
		if n > count {
			key, count = k, n
		}
	}
	return key, count
}

// Protocols are the names that the parts of a flood can have.
var Protocols = []string{"tcp", "udp", "icmp", "other"}

var protocolNames = map[uint8]string{6: "tcp", 17: "udp", 1: "icmp", 58: "icmp"}

// partsOf sorts samples by protocol and by the other end's port, which gives away a reflection.
func partsOf(samples []relay.PolicedSample) (parts []api.FloodPart) {
	const mostParts, commonPort = 3, 0.2
	ports := map[int]int{}
	for i := range samples {
		_, _, _, port := ends(&samples[i])
		ports[port]++
	}
	kinds := map[api.FloodPart][]*relay.PolicedSample{}
	for i := range samples {
		s := &samples[i]
		kind := api.FloodPart{Protocol: cmp.Or(protocolNames[s.Proto], "other"), Fragments: s.IsFragment}
		_, _, _, port := ends(s)
		hasPorts := kind.Protocol == "tcp" || kind.Protocol == "udp"
		if hasPorts && float64(ports[port]) >= commonPort*float64(len(samples)) {
			kind.RemotePort = max(port, 0)
		}
		kinds[kind] = append(kinds[kind], s)
	}
	for part := range maps.Keys(kinds) {
		parts = append(parts, summarize(part, kinds[part], len(samples)))
	}
	slices.SortFunc(parts, func(a, b api.FloodPart) int { return cmp.Compare(b.Share, a.Share) })
	return parts[:min(len(parts), mostParts)]
}

func summarize(part api.FloodPart, samples []*relay.PolicedSample, of int) api.FloodPart {
	remotes := map[netip.Addr]int{}
	for _, s := range samples {
		_, remote, _, _ := ends(s)
		remotes[remote]++
		part.Length += s.Length
	}
	if remote, count := commonest(remotes); count > len(samples)/2 {
		part.Remote = remote.String()
	}
	part.Length /= len(samples)
	part.Share = float64(len(samples)) / float64(of)
	return part
}

// MadeOf says in words what a flood is made of.
func MadeOf(f *api.Flood) string {
	preposition := map[string]string{api.Down: "from", api.Up: "to"}[f.Direction]
	var parts []string
	for _, p := range f.MadeOf {
		text := fmt.Sprintf("%.0f%% %s", 100*p.Share, p.Protocol)
		if p.Fragments {
			text += " fragments"
		}
		text += fmt.Sprintf(" of %d bytes %s %s", p.Length, preposition, cmp.Or(p.Remote, "many addresses"))
		if p.RemotePort != 0 {
			text += " port " + strconv.Itoa(p.RemotePort)
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, ", ")
}

// Summarize returns the worst of some floods, without their ports, and counts them all.
func Summarize(floods []api.Flood) api.Floods {
	const listed = 20
	summary := api.Floods{Worst: slices.Clone(floods[:min(len(floods), listed)])}
	for i := range summary.Worst {
		summary.Worst[i].Ports = nil
	}
	for _, direction := range []string{api.Down, api.Up} {
		for _, protocol := range Protocols {
			c := api.FloodCount{Direction: direction, Protocol: protocol}
			for i := range floods {
				if floods[i].Direction == direction && floods[i].MadeOf[0].Protocol == protocol {
					c.Count++
				}
			}
			summary.Counts = append(summary.Counts, c)
		}
	}
	return summary
}
