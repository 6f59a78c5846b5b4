package traffic

import "softwired/internal/tools/craft"

// Both returns a packet of each direction, down and then up, that build makes from a header and two ports.
func (f *Flow) Both(build func(h craft.IP, src, dst int) [][]byte) (down, up []Exchange) {
	far, near := int(f.Remote.Port()), int(f.Subscriber.Port())
	pair := func(inner, outer craft.IP, src, dst int, toAccess bool) (all []Exchange) {
		carried := func(ttl uint8) [][]byte {
			if f.Translates {
				return build(outer.WithTTL(ttl), src, dst)
			}
			packets := build(inner.WithTTL(ttl), src, dst)
			for i := range packets {
				packets[i] = outer.Tunnel(packets[i])
			}
			return packets
		}
		in := carried(64)
		out := build(inner.WithTTL(63), src, dst)
		if toAccess {
			in = build(inner, src, dst)
			out = carried(63)
		}
		for i := range in {
			all = append(all, Exchange{in[i], out[i]})
		}
		return all
	}
	return pair(craft.IP{Src: f.Remote.Addr(), Dst: f.Subscriber.Addr()}, craft.IP{Src: f.Relay, Dst: f.CE}, far, near,
			true),
		pair(craft.IP{Src: f.Subscriber.Addr(), Dst: f.Remote.Addr()}, craft.IP{Src: f.CE, Dst: f.Relay}, near, far,
			false)
}

// Pings returns a ping of 84 bytes each way.
func (f *Flow) Pings() (down, up []Exchange) {
	return f.Both(func(h craft.IP, _, _ int) [][]byte {
		return [][]byte{h.Ping(int(f.Subscriber.Port()), make([]byte, 56))}
	})
}

// SYNs returns a SYN each way.
func (f *Flow) SYNs() (down, up []Exchange) {
	return f.Both(func(h craft.IP, src, dst int) [][]byte { return [][]byte{h.SYN(src, dst, 1460)} })
}

// Fragments returns a UDP datagram of 1,700 bytes each way, in two fragments.
func (f *Flow) Fragments(id uint16) (down, up []Exchange) {
	return f.Both(func(h craft.IP, src, dst int) [][]byte {
		return craft.Fragments(h.UDP(src, dst, make([]byte, 1672)), 1400, id)
	})
}
