package border_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
)

func TestFragmentsInAnyOrder(t *testing.T) {
	body := Data(3000)
	for name, c := range map[string]struct {
		from, to pktio.Port
		in, out  []byte
	}{
		"UDP down":    {Internet, Access, Down4.UDP(80, 1232, body), Down6.WithTTL(63).UDP(80, 1232, body)},
		"UDP up":      {Access, Internet, Up6.UDP(1232, 80, body), Up4.WithTTL(63).UDP(1232, 80, body)},
		"a ping down": {Internet, Access, Down4.Ping(1232, body), Down6.WithTTL(63).Ping(1232, body)},
		"a ping up":   {Access, Internet, Up6.Ping(1232, body), Up4.WithTTL(63).Ping(1232, body)},
		"with no checksum": {
			Internet, Access, Edited(Down4.UDP(80, 1232, body), 26, 0, 0), Down6.WithTTL(63).UDP(80, 1232, body),
		},
		"round a hairpin": {
			Access,
			Access,
			IP(CE6, CE4As6).UDP(1232, 1236, body),
			IP(CE4As6, Neighbor6).WithTTL(63).UDP(1232, 1236, body),
		},
		"the largest of all": {
			Internet, Access, Down4.UDP(80, 1232, Data(65000)), Down6.WithTTL(63).UDP(80, 1232, Data(65000)),
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRig(t, Example(t, "map-t"))
			random := rand.New(rand.NewPCG(1, 1))
			frames := 0
			for id := range uint16(10) {
				pieces := craft.Fragments(c.in, 400+8*random.IntN(130), id)
				random.Shuffle(len(pieces), func(i, state int) { pieces[i], pieces[state] = pieces[state], pieces[i] })
				r.Expect(r.Joined(r.Send(c.from, pieces...), 1500), c.to, c.out)
				frames += len(pieces)
			}
			r.ExpectVerdicts(map[string]uint64{"forwarded": uint64(frames)})
		})
	}
}

func TestFragmentsLeaveAsTheyCome(t *testing.T) {
	const inPortSet = 1233 // so it is not rewritten
	cut := func(packet []byte) [][]byte { return craft.Fragments(packet, 800, inPortSet) }
	wrap := func(outer craft.IP, pieces [][]byte) (all [][]byte) {
		for _, piece := range pieces {
			all = append(all, outer.Tunnel(piece))
		}
		return all
	}
	body := Data(2000)
	down := cut(Down4.UDP(80, 1232, body))
	up := cut(Up4.UDP(1232, 80, body))
	for name, c := range map[string]struct {
		config   string
		from, to pktio.Port
		in, out  [][]byte
	}{
		"translated down": {"map-t", Internet, Access, down, cut(Down6.WithTTL(63).UDP(80, 1232, body))},
		"translated up": {
			"map-t", Access, Internet, cut(Up6.TCP(1232, 80, body)), cut(Up4.WithTTL(63).TCP(1232, 80, body)),
		},
		"into a tunnel":   {"map-e", Internet, Access, down, wrap(ToCE, cut(Down4.WithTTL(63).UDP(80, 1232, body)))},
		"out of a tunnel": {"map-e", Access, Internet, wrap(FromCE, up), cut(Up4.WithTTL(63).UDP(1232, 80, body))},
		"round a hairpin": {
			"map-t",
			Access,
			Access,
			cut(IP(CE6, CE4As6).UDP(1232, 1236, body)),
			cut(IP(CE4As6, Neighbor6).WithTTL(63).UDP(1232, 1236, body)),
		},
	} {
		t.Run(name, func(t *testing.T) {
			Both(t, Example(t, c.config), func(r *Rig) {
				for i := range c.in {
					r.Expect(r.Send(c.from, c.in[i]), c.to, c.out[i])
				}
				r.Expect(r.Send(c.from, c.in...), c.to, c.out...) // the last byte freed the ID
				r.Expect(r.Send(c.from, c.in[2]), 0)
				r.Expect(r.Send(c.from, c.in[0]), c.to, c.out[0], c.out[2])
				r.Expect(r.Send(c.from, c.in[1]), c.to, c.out[1])
				r.ExpectVerdicts(map[string]uint64{"forwarded": 9})
				if r.Counters().Datagrams != 0 {
					r.Error("a finished datagram kept its state")
				}
			})
		})
	}
}

func TestFragmentsThatGoWrong(t *testing.T) {
	whole := Down4.UDP(80, 1232, Data(2000))
	p := craft.Fragments(whole, 800, 1)
	low := craft.Fragments(Down4.UDP(80, 80, Data(2000)), 800, 1)
	other := craft.Fragments(Down4.UDP(80, 1236, Data(2000)), 800, 1)
	overlap := craft.Fragments(whole, 480, 1)[1]
	for name, c := range map[string]struct {
		in   [][]byte
		want map[string]uint64
	}{
		"an overlap ends the datagram": {
			[][]byte{p[0], overlap, p[1], p[2]}, map[string]uint64{"forwarded": 1, "fragment_overlap": 3},
		},
		"and so does one ahead of the first": {[][]byte{overlap, p[0], p[1]}, map[string]uint64{"fragment_overlap": 3}},
		"a repeat does not": {
			[][]byte{p[0], p[0], p[1], p[1], p[2]}, map[string]uint64{"forwarded": 3, "fragment_duplicate": 2},
		},
		"nor a repeat that waits": {
			[][]byte{p[2], p[2], p[1], p[0]}, map[string]uint64{"forwarded": 3, "fragment_duplicate": 1},
		},
		"a second first for a neighbour": {
			[][]byte{p[0], other[0], p[1]}, map[string]uint64{"forwarded": 1, "fragment_overlap": 2},
		},
		"the rest share the first's fate": {[][]byte{low[1], low[0], low[2]}, map[string]uint64{"excluded_port": 3}},
		"a refused first does not hold an ID": {
			[][]byte{low[0], p[0], p[1], p[2]}, map[string]uint64{"excluded_port": 1, "forwarded": 3},
		},
		"too many": {craft.Fragments(whole, 8, 1)[1:200], map[string]uint64{"fragment_limit": 199}},
	} {
		t.Run(name, func(t *testing.T) {
			Both(t, Example(t, "map-t"), func(r *Rig) {
				r.Send(Internet, c.in...)
				r.ExpectVerdicts(c.want)
			})
		})
	}
	t.Run("they wait five seconds", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		r.Send(Internet, p[1:]...)
		r.Wait(4900 * time.Millisecond)
		r.ExpectVerdicts(map[string]uint64{"held": 2})
		r.Wait(200 * time.Millisecond)
		r.ExpectVerdicts(map[string]uint64{"fragment_timeout": 2})
	})
	t.Run("all of a spoofed datagram is spoofed", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		spoofed := craft.Fragments(Up6.UDP(1236, 80, Data(2000)), 800, 1)
		r.Send(Access, spoofed[1], spoofed[0], spoofed[2])
		r.ExpectVerdicts(map[string]uint64{"spoofed_source": 3})
	})
	t.Run("a neighbour cannot add to a datagram", func(t *testing.T) {
		Both(t, Example(t, "map-e"), func(r *Rig) {
			pieces := craft.Fragments(Up4.UDP(1232, 80, Data(1000)), 800, 1)
			r.Send(Access, FromCE.Tunnel(pieces[0]), IP(Neighbor6, BR6).Tunnel(pieces[1]))
			r.ExpectVerdicts(map[string]uint64{"forwarded": 1, "held": 1})
		})
	})
}

func TestFragmentsForAWholeAddress(t *testing.T) {
	in := Down4.UDP(80, 1232, Data(2000))
	out := IP("2001:db8:64::a02:304", "2001:db8:12::12").WithTTL(63).UDP(80, 1232, Data(2000))
	Both(t, Example(t, "siit"), func(r *Rig) {
		pieces := craft.Fragments(in, 800, 1)
		want := craft.Fragments(out, 800, 1)
		r.Expect(r.Send(Internet, pieces[2], pieces[0]), Access, want[2], want[0])
		r.Expect(r.Joined(r.Send(Internet, craft.Fragments(craft.WithoutChecksum(in), 800, 2)...), 848), Access, out)
	})
}

func TestFullSizePacketsInATunnel(t *testing.T) {
	body := Data(1472)
	Both(t, Example(t, "map-e"), func(r *Rig) {
		small := Down4.UDP(80, 1232, nil)
		out := r.Send(Internet, Down4.UDP(80, 1232, body), Down4.WithTTL(1).UDP(80, 1232, nil),
			Down4.UDP(80, 1232, body), small)
		for _, pair := range [][]Sent{out[:2], out[3:5]} {
			r.Expect(r.Joined(pair, 1500), Access, ToCE.Tunnel(Down4.WithTTL(63).UDP(80, 1232, body)))
		}
		for _, size := range []int{1448, 1000, 400} {
			pieces := craft.Fragments(FromCE.Tunnel(Up4.UDP(1232, 80, body)), size, 1)
			r.Expect(r.Send(Access, pieces...), Internet, Up4.WithTTL(63).UDP(1232, 80, body))
		}
	})
}

func TestFragmentFloods(t *testing.T) {
	good := craft.Fragments(Up6.UDP(1232, 80, Data(1000)), 800, 1)
	want := Up4.WithTTL(63).UDP(1232, 80, Data(1000))
	for which, name := range []string{"firsts", "lasts"} {
		t.Run("one subscriber's "+name+" cannot push out another's", func(t *testing.T) {
			r := NewRig(t, Example(t, "map-t"))
			out := r.Send(Access, good[which])
			for id := range uint16(10000) {
				r.Send(Access, craft.Fragments(IP(Neighbor6, Host6).UDP(1236, 80, Data(1000)), 800, id)[which])
			}
			r.Expect(r.Joined(append(out, r.Send(Access, good[1-which])...), 1500), Internet, want)
		})
	}
	t.Run("a subscriber gains nothing by varying its address", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-e"))
		for i := range 4000 {
			r.Send(Access, craft.Fragments(IP(fmt.Sprintf("2001:db8:12:35%02x::%x", i%256, i), BR6).Tunnel(
				Up4.UDP(1236, 80, Data(1000))), 800, 1)[0])
		}
		r.ExpectVerdicts(map[string]uint64{"held": 256, "fragment_limit": 4000 - 256})
	})
	t.Run("many together fill only the room for their kind", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		out := r.Send(Access, good[0])
		for id := range uint16(10000) {
			r.Send(Internet,
				craft.Fragments(IP(Host4, fmt.Sprint("192.0.2.", id%256)).UDP(80, 1232, Data(1000)), 800, id)[1])
		}
		if c := r.Counters(); c.Datagrams != c.MaxDatagrams || c.Held != uint64(c.MaxDatagrams) {
			t.Errorf("%d of %d datagrams: %v", c.Datagrams, c.MaxDatagrams, r.Verdicts())
		}
		r.Expect(r.Joined(append(out, r.Send(Access, good[1])...), 1500), Internet, want)
	})
}

func TestAnOverloadedEngineShedsOnlyFragmentsThatWouldWait(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	// Ten milliseconds in which one subscriber sends 10,000 datagrams in order and as many in reverse,
	// and its neighbour 500 in reverse. It returns how many of each got through whole.
	spell := func() (through [3]int) {
		r.Wait(10 * time.Millisecond)
		send := func(kind int, pieces [][]byte) {
			if kind > 0 {
				slices.Reverse(pieces)
			}
			through[kind] += len(r.Send(Access, pieces...)) / 2
		}
		for id := range uint16(10000) {
			send(0, craft.Fragments(IP(Neighbor6, Host6).UDP(1236, 80, Data(40)), 24, id))
			send(1, craft.Fragments(IP(Neighbor6, Host6).UDP(1236, 80, Data(40)), 24, id+10000))
			if id%20 == 0 {
				send(2, craft.Fragments(Up6.UDP(1232, 80, Data(40)), 24, id))
			}
		}
		return through
	}
	spell()
	if got := spell(); got != [3]int{10000, 10000, 500} {
		t.Errorf("with time to spare, %v got through", got)
	}
	r.Overloaded(r.Now)
	if got := spell(); got[0] != 10000 || got[1] < 1300 || got[1] > 1700 || got[2] != 500 ||
		r.Verdicts()["fragment_shed"] != uint64(10000-got[1]) {
		t.Errorf("overloaded, %v got through, want all, about 1500 and all: %v", got, r.Verdicts())
	}
	r.Wait(5 * time.Second)
	if got := spell(); got[1] != 10000 {
		t.Errorf("later, %v got through", got)
	}
}
