package ports

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"softwired/internal/api"
)

// pack returns ports as the steps from each to the next, of which most take one byte.
func pack(ports []uint16) (packed []byte) {
	last := uint16(0)
	for _, port := range slices.Sorted(slices.Values(ports)) {
		packed = binary.AppendUvarint(packed, uint64(port-last))
		last = port
	}
	return packed
}

func unpack(packed []byte) (ports []uint16) {
	last := uint16(0)
	for step, n := binary.Uvarint(packed); n > 0; step, n = binary.Uvarint(packed) {
		last += uint16(step)
		ports = append(ports, last)
		packed = packed[n:]
	}
	return ports
}

// Shorten leaves out the least full subscribers, until the rest take about so many bytes as JSON.
func Shorten(usage api.PortUsage, size int) api.PortUsage {
	const otherFields = 400
	fit := func(list []api.PortUser, room int) []api.PortUser {
		for i := range list {
			room -= otherFields + len(list[i].Seen)*4/3
			if room < 0 {
				return list[:i]
			}
		}
		return list
	}
	usage.Ports = fit(usage.Ports, size*3/4)
	usage.FirstRangeOnly = fit(usage.FirstRangeOnly, size/4)
	return usage
}

// Join returns the first count of each list, among what some relays saw. It leaves out the ports themselves.
func Join(parts []api.PortUsage, count int) (joined api.PortUsage) {
	type key struct {
		prefix  netip.Prefix
		address netip.Addr
		psid    int
	}
	users := map[key]api.PortUser{}
	for _, part := range parts {
		joined.Seconds = max(joined.Seconds, part.Seconds)
		joined.Missing = append(joined.Missing, part.Missing...)
		for _, u := range slices.Concat(part.Ports, part.FirstRangeOnly) {
			k := key{u.IPv6Prefix, u.Address, u.PSID}
			if other, found := users[k]; found {
				u = union(u, other)
			}
			users[k] = u
		}
	}
	for _, u := range users {
		u.Seen, u.Weight = nil, 0
		joined.Ports = append(joined.Ports, u)
		if u.FirstRangeOnly {
			joined.FirstRangeOnly = append(joined.FirstRangeOnly, u)
		}
	}
	joined.Ports = fullest(joined.Ports, count)
	joined.FirstRangeOnly = fullest(joined.FirstRangeOnly, count)
	joined.Missing = slices.Compact(slices.Sorted(slices.Values(joined.Missing)))
	return joined
}

func union(a, b api.PortUser) api.PortUser {
	if b.InUse > a.InUse {
		a, b = b, a
	}
	// Relays whose tables differ may have sampled other ports. The larger count then stands.
	if a.Weight != b.Weight {
		return a
	}
	own, other := unpack(a.Seen), unpack(b.Seen)
	both := slices.Compact(slices.Sorted(slices.Values(slices.Concat(own, other))))
	a.FirstRangeOnly = a.FirstRangeOnly && (b.FirstRangeOnly || slices.Max(both) == slices.Max(own))
	a.Seen = pack(both)
	a.InUse = estimate(&a, len(both))
	return a
}
