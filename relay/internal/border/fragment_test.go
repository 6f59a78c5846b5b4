package border_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"softwired/internal/testkit/craft"
	. "softwired/internal/testkit/rig"
	"softwired/pktio"
)

func TestFragmentsInAnyOrder(t *testing.T) {
	body := Data(3000)
	for name, c := range map[string]struct {
		from, to pktio.Port
		in, out  []byte
	}{
		"UDP down":           {Internet, Access, Down4.UDP(80, 1232, body), Down6.WithTTL(63).UDP(80, 1232, body)},
		"UDP up":             {Access, Internet, Up6.UDP(1232, 80, body), Up4.WithTTL(63).UDP(1232, 80, body)},
		"a ping down":        {Internet, Access, Down4.Ping(1232, body), Down6.WithTTL(63).Ping(1232, body)},
		"a ping up":          {Access, Internet, Up6.Ping(1232, body), Up4.WithTTL(63).Ping(1232, body)},
		"with no checksum":   {Internet, Access, Edited(Down4.UDP(80, 1232, body), 26, 0, 0), Down6.WithTTL(63).UDP(80, 1232, body)},
		"round a hairpin":    {Access, Access, IP(CE6, CE4As6).UDP(1232, 1236, body), IP(CE4As6, Neighbor6).WithTTL(63).UDP(1232, 1236, body)},
		"the largest of all": {Internet, Access, Down4.UDP(80, 1232, Data(65000)), Down6.WithTTL(63).UDP(80, 1232, Data(65000))},
	} {
		t.Run(name, func(t *testing.T) {
			r, random, frames := NewRig(t, Example(t, "map-t")), rand.New(rand.NewPCG(1, 1)), 0
			for id := range uint16(10) {
				pieces := craft.Fragments(c.in, 400+8*random.IntN(130), id)
				random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
				r.Expect(r.Joined(r.Send(c.from, pieces...), 1500), c.to, c.out)
				frames += len(pieces)
			}
			r.ExpectVerdicts(map[string]uint64{"forwarded": uint64(frames)})
		})
	}
}

func TestFragmentsThatGoWrong(t *testing.T) {
	whole := Down4.UDP(80, 1232, Data(2000))
	pieces := craft.Fragments(whole, 800, 1)
	t.Run("an overlap drops the datagram", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		r.Expect(r.Send(Internet, pieces[0], craft.Fragments(whole, 480, 1)[1], pieces[1], pieces[2]), 0)
		r.ExpectVerdicts(map[string]uint64{"fragment_overlap": 4})
	})
	t.Run("a duplicate does not", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		r.Send(Internet, pieces[0], pieces[0], pieces[1], pieces[2])
		r.ExpectVerdicts(map[string]uint64{"forwarded": 3, "fragment_duplicate": 1})
	})
	t.Run("they wait five seconds", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		r.Send(Internet, pieces[1:]...)
		r.Wait(4900 * time.Millisecond)
		r.ExpectVerdicts(map[string]uint64{"held": 2})
		r.Wait(200 * time.Millisecond)
		r.ExpectVerdicts(map[string]uint64{"fragment_timeout": 2})
	})
	t.Run("a spoofed datagram is checked when it is whole", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		spoofed := craft.Fragments(Up6.UDP(1236, 80, Data(1000)), 800, 1)
		r.Expect(r.Send(Access, spoofed[1], spoofed[0]), 0)
	})
	t.Run("a whole address needs no state", func(t *testing.T) {
		r := NewRig(t, Example(t, "siit"))
		want := craft.Fragments(IP("2001:db8:64::a02:304", "2001:db8:12::12").WithTTL(63).UDP(80, 1232, Data(2000)), 800, 1)
		r.Expect(r.Send(Internet, pieces[2], pieces[0]), Access, want[2], want[0])
	})
	t.Run("but there a zero checksum cannot be made", func(t *testing.T) {
		r := NewRig(t, Example(t, "siit"))
		r.Send(Internet, Edited(pieces[0], 26, 0, 0))
		r.ExpectVerdicts(map[string]uint64{"zero_checksum_fragment": 1})
	})
}

func TestFragmentFloods(t *testing.T) {
	good := craft.Fragments(Up6.UDP(1232, 80, Data(1000)), 800, 1)
	t.Run("one subscriber cannot push out another's", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		r.Send(Access, good[0])
		for id := range uint16(10000) {
			r.Send(Access, craft.Fragments(IP(Neighbor6, Host6).UDP(1236, 80, Data(1000)), 800, id)[0])
		}
		r.Expect(r.Joined(r.Send(Access, good[1]), 1500), Internet, Up4.WithTTL(63).UDP(1232, 80, Data(1000)))
	})
	t.Run("many together fill only the store", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-t"))
		for id := range uint16(10000) {
			r.Send(Internet, craft.Fragments(IP(Host4, fmt.Sprint("192.0.2.", id%256)).UDP(80, 1232, Data(1000)), 800, id)[0])
		}
		if c := r.Counters(); c.Datagrams > c.MaxDatagrams || r.Verdicts()["fragment_limit"] < 5000 {
			t.Errorf("%d of %d datagrams: %v", c.Datagrams, c.MaxDatagrams, r.Verdicts())
		}
		r.Expect(r.Joined(r.Send(Access, good...), 1500), Internet, Up4.WithTTL(63).UDP(1232, 80, Data(1000)))
	})
}

func TestAnOverloadedEngineShedsTheFragmentsOfTheGreedy(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	// Ten milliseconds in which one subscriber sends 20,000 fragments and its neighbour 1,000.
	spell := func() (greedy, modest int) {
		r.Wait(10 * time.Millisecond)
		for id := range uint16(10000) {
			greedy += len(r.Send(Access, craft.Fragments(IP(Neighbor6, Host6).UDP(1236, 80, Data(40)), 24, id)...))
			if id%20 == 0 {
				modest += len(r.Send(Access, craft.Fragments(Up6.UDP(1232, 80, Data(40)), 24, id)...))
			}
		}
		return greedy, modest
	}
	spell()
	if greedy, modest := spell(); greedy != 20000 || modest != 1000 {
		t.Errorf("with time to spare, %d and %d got through", greedy, modest)
	}
	r.Overloaded(r.Now)
	greedy, modest := spell()
	if v := r.Verdicts(); greedy < 850 || greedy > 1150 || modest != 1000 || v["fragment_shed"] != uint64(20000-greedy) || v["held"] > 0 {
		t.Errorf("overloaded, %d and %d got through, want about 1000 and all, in whole datagrams: %v", greedy, modest, v)
	}
	r.Wait(time.Second)
	if greedy, _ := spell(); greedy != 20000 {
		t.Errorf("a second later, %d got through", greedy)
	}
}
