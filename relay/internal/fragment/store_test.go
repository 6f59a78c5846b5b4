package fragment

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

func room(n int) []byte { return make([]byte, header.Headroom, header.Headroom+n) }

// piece returns a fragment of the datagram whose byte i is i+id.
func piece(id, start, end int, last bool) *header.Packet {
	p := &header.Packet{Buf: make([]byte, header.Headroom, header.Headroom+end-start), Body: header.Headroom}
	for i := start; i < end; i++ {
		p.Buf = append(p.Buf, byte(i+id))
	}
	p.IP = header.IP{
		Src:        rules.Addr{Lo: 1},
		Dst:        rules.Addr{Lo: 2},
		Proto:      header.ProtoUDP,
		ID:         uint32(id),
		Offset:     start,
		PayloadLen: end - start,
		More:       !last,
	}
	p.WriteHeader()
	return p
}

func TestSpansAgreeWithAMapOfBytes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		s := spans{large: &large{}}
		owner := map[int][2]int{}
		total := 0
		for range 12 {
			start := 8 * random.IntN(12)
			end := start + 8 + 8*random.IntN(2)
			last := random.IntN(8) == 0
			want := verdict.OK
			for at := range owner {
				if at >= start && (at < end || last) {
					want = verdict.FragmentOverlap
				}
			}
			if total > 0 && end > total {
				want = verdict.FragmentOverlap
			}
			if owner[start] == [2]int{start, end} && last == (end == total) {
				want = verdict.FragmentDuplicate
			}
			at, got := s.fit(start, end, last)
			if got != want {
				t.Fatalf("%d to %d, last %t, after %v: %v, want %v", start, end, last, s.list(), got, want)
			} else if got != verdict.OK {
				continue
			}
			for at := start; at < end; at++ {
				owner[at] = [2]int{start, end}
			}
			if last {
				total = end
			}
			if s.completedBy(start, end, last) != (len(owner) == total) {
				t.Fatalf("%d to %d after %v: %d of %d bytes", start, end, s.list(), len(owner), total)
			}
			s.insert(at, start, end, last)
		}
	}
}

func TestAStoreUnderPressureLosesTrackOfNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	added := 0
	gone := 0
	wholes := 0
	s := New(MaxCells+40, 1, Callbacks{
		Lost: func(_ verdict.Verdict, _, frames int) { gone += frames }, Room: room,
		HashOwner: func(a rules.Addr) uint64 { return a.Lo << 60 },
	})
	var now time.Duration
	var place Place
	add := func(p *header.Packet) {
		id := int(p.ID)
		c := Request{Class: Noted + Class(id%2), Owner: rules.Addr{Lo: uint64(id % 3)}, Received: p, Frames: 1}
		if !bytes.Equal(p.Payload(), piece(id, p.Offset, p.Offset+p.PayloadLen, true).Payload()) {
			t.Fatalf("a fragment of datagram %d came back changed", id)
		}
		s.Locate(&place, p, Down, rules.Addr{})
		if v := s.Add(&place, p, &c, now); v != verdict.Held {
			gone += c.Frames
			if v == verdict.OK && !p.IsFragment() &&
				bytes.Equal(p.Payload(), piece(id, 0, p.PayloadLen, true).Payload()) {
				wholes++
			} else if v == verdict.OK && c.Class == Reassembled {
				t.Fatalf("datagram %d was put together wrongly", id)
			}
		}
	}
	for step := range 40000 {
		id := step/20 + random.IntN(1+step%1500)
		part := random.IntN(3)
		size := 8 + 1000*(id%4) + 8*(random.IntN(50)/49)
		added++
		now += time.Millisecond
		add(piece(id, part*size, (part+1)*size, part == 2))
		for s.Releases() {
			var p header.Packet
			buf, start, _ := s.Release()
			p.Parse(buf, start, false)
			add(&p)
		}
		if random.IntN(4) == 0 {
			s.Flush()
			s.Expire(now)
			if held, n, most := s.Usage(); held != added-gone || n > most {
				t.Fatalf("step %d: it holds %d frames, not %d, in %d of %d datagrams", step, held, added-gone, n, most)
			}
		}
	}
	s.Flush()
	s.Expire(now + s.Timeout)
	if added != gone || wholes < 100 || s.free.n != len(s.free.items) || s.cells.free.n != len(s.cells.free.items) ||
		s.used != [classes]int{} {
		t.Errorf("%d added, %d gone and %d whole; %d datagrams and %d cells are free",
			added, gone, wholes, s.free.n, s.cells.free.n)
	}
}

func TestACutCopiesOnlyWhatDoesNotFit(t *testing.T) {
	const routerAlert, recordRoute = "\x94\x04\x00\x00", "\x07\x03\x04\x00" // only the first is for every fragment
	p := piece(1, 80, 1080, false)
	c := Cutter{}
	next := header.Packet{}
	p.WriteHeaderWith([]byte(routerAlert + recordRoute))
	first := &p.Payload()[0]
	offset := 80
	options := routerAlert + recordRoute
	for cut := range c.Pieces(p, &next, 500, room) {
		var read header.Packet
		v := read.Parse(cut.Bytes(), 0, false)
		if v != verdict.OK || cut.Size() > 500 || read.Offset != offset || !read.More ||
			string(read.Options()) != options ||
			(&cut.Payload()[0] == first) != (offset == 80) ||
			!bytes.Equal(read.Payload(), piece(1, offset, offset+read.PayloadLen, false).Payload()) {
			t.Fatalf("at %d: %v, %+v", offset, v, read.IP)
		}
		offset += read.PayloadLen
		options = routerAlert
	}
	if offset != 1080 {
		t.Errorf("it ended at %d", offset)
	}
}
