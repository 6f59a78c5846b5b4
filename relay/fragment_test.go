package relay_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"softwired/internal/testkit/craft"
	"softwired/pktio"
)

func (r *rig) expectVerdicts(want map[string]uint64) {
	r.Helper()
	if got := r.verdicts(); !maps.Equal(got, want) {
		r.Errorf("counted %v, want %v", got, want)
	}
}

func TestFragmentsInAnyOrder(t *testing.T) {
	body := data(3000)
	for name, c := range map[string]struct {
		from, to pktio.Port
		in, out  []byte
	}{
		"UDP down":           {internet, access, down4.UDP(80, 1232, body), down6.WithTTL(63).UDP(80, 1232, body)},
		"UDP up":             {access, internet, up6.UDP(1232, 80, body), up4.WithTTL(63).UDP(1232, 80, body)},
		"a ping down":        {internet, access, down4.Ping(1232, body), down6.WithTTL(63).Ping(1232, body)},
		"a ping up":          {access, internet, up6.Ping(1232, body), up4.WithTTL(63).Ping(1232, body)},
		"with no checksum":   {internet, access, edited(down4.UDP(80, 1232, body), 26, 0, 0), down6.WithTTL(63).UDP(80, 1232, body)},
		"round a hairpin":    {access, access, ip(ce6, ce4As6).UDP(1232, 1236, body), ip(ce4As6, neighbor6).WithTTL(63).UDP(1232, 1236, body)},
		"the largest of all": {internet, access, down4.UDP(80, 1232, data(65000)), down6.WithTTL(63).UDP(80, 1232, data(65000))},
	} {
		t.Run(name, func(t *testing.T) {
			r, random, frames := newRig(t, example(t, "map-t")), rand.New(rand.NewPCG(1, 1)), 0
			for id := range uint16(10) {
				pieces := craft.Fragments(c.in, 400+8*random.IntN(130), id)
				random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
				r.expect(r.joined(r.send(c.from, pieces...), 1500), c.to, c.out)
				frames += len(pieces)
			}
			r.expectVerdicts(map[string]uint64{"forwarded": uint64(frames)})
		})
	}
}

func TestFragmentsThatGoWrong(t *testing.T) {
	whole := down4.UDP(80, 1232, data(2000))
	pieces := craft.Fragments(whole, 800, 1)
	t.Run("an overlap drops the datagram", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		r.expect(r.send(internet, pieces[0], craft.Fragments(whole, 480, 1)[1], pieces[1], pieces[2]), 0)
		r.expectVerdicts(map[string]uint64{"fragment_overlap": 4})
	})
	t.Run("a duplicate does not", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		r.send(internet, pieces[0], pieces[0], pieces[1], pieces[2])
		r.expectVerdicts(map[string]uint64{"forwarded": 3, "fragment_duplicate": 1})
	})
	t.Run("they wait five seconds", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		r.send(internet, pieces[1:]...)
		r.tick(4900 * time.Millisecond)
		r.expectVerdicts(map[string]uint64{"held": 2})
		r.tick(200 * time.Millisecond)
		r.expectVerdicts(map[string]uint64{"fragment_timeout": 2})
	})
	t.Run("a spoofed datagram is checked when it is whole", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		spoofed := craft.Fragments(up6.UDP(1236, 80, data(1000)), 800, 1)
		r.expect(r.send(access, spoofed[1], spoofed[0]), 0)
	})
	t.Run("a whole address needs no state", func(t *testing.T) {
		r := newRig(t, example(t, "siit"))
		want := craft.Fragments(ip("2001:db8:64::a02:304", "2001:db8:12::12").WithTTL(63).UDP(80, 1232, data(2000)), 800, 1)
		r.expect(r.send(internet, pieces[2], pieces[0]), access, want[2], want[0])
	})
	t.Run("but there a zero checksum cannot be made", func(t *testing.T) {
		r := newRig(t, example(t, "siit"))
		r.send(internet, edited(pieces[0], 26, 0, 0))
		r.expectVerdicts(map[string]uint64{"zero_checksum_fragment": 1})
	})
}

func TestFragmentFloods(t *testing.T) {
	good := craft.Fragments(up6.UDP(1232, 80, data(1000)), 800, 1)
	t.Run("one subscriber cannot push out another's", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		r.send(access, good[0])
		for id := range uint16(10000) {
			r.send(access, craft.Fragments(ip(neighbor6, host6).UDP(1236, 80, data(1000)), 800, id)[0])
		}
		r.expect(r.joined(r.send(access, good[1]), 1500), internet, up4.WithTTL(63).UDP(1232, 80, data(1000)))
	})
	t.Run("many together fill only the store", func(t *testing.T) {
		r := newRig(t, example(t, "map-t"))
		for id := range uint16(10000) {
			r.send(internet, craft.Fragments(ip(host4, fmt.Sprint("192.0.2.", id%256)).UDP(80, 1232, data(1000)), 800, id)[0])
		}
		if c := r.counters(); c.Datagrams > c.MaxDatagrams || r.verdicts()["fragment_limit"] < 5000 {
			t.Errorf("%d of %d datagrams: %v", c.Datagrams, c.MaxDatagrams, r.verdicts())
		}
		r.expect(r.joined(r.send(access, good...), 1500), internet, up4.WithTTL(63).UDP(1232, 80, data(1000)))
	})
}

func TestAnOverloadedEngineShedsTheFragmentsOfTheGreedy(t *testing.T) {
	r := newRig(t, example(t, "map-t"))
	// Ten milliseconds in which one subscriber sends 20,000 fragments and its neighbour 1,000.
	spell := func() (greedy, modest int) {
		r.tick(10 * time.Millisecond)
		for id := range uint16(10000) {
			greedy += len(r.send(access, craft.Fragments(ip(neighbor6, host6).UDP(1236, 80, data(40)), 24, id)...))
			if id%20 == 0 {
				modest += len(r.send(access, craft.Fragments(up6.UDP(1232, 80, data(40)), 24, id)...))
			}
		}
		return greedy, modest
	}
	spell()
	if greedy, modest := spell(); greedy != 20000 || modest != 1000 {
		t.Errorf("with time to spare, %d and %d got through", greedy, modest)
	}
	r.Overloaded(r.now)
	greedy, modest := spell()
	if v := r.verdicts(); greedy < 850 || greedy > 1150 || modest != 1000 || v["fragment_shed"] != uint64(20000-greedy) || v["held"] > 0 {
		t.Errorf("overloaded, %d and %d got through, want about 1000 and all, in whole datagrams: %v", greedy, modest, v)
	}
	r.tick(time.Second)
	if greedy, _ := spell(); greedy != 20000 {
		t.Errorf("a second later, %d got through", greedy)
	}
}
