package limit

const ownerBuckets = 1 << 8

// A Shedder thins out work that comes too fast, from the senders that offer the most. It goes by
// a hash of each item, so that the parts of one item share its fate. The zero Shedder refuses nothing.
type Shedder struct {
	offered [ownerBuckets]uint32 // since the last review
	refused [ownerBuckets]uint16 // of every 65536 items
}

// Refuses counts an offer, and reports whether to drop it. Both arguments are hashes.
func (s *Shedder) Refuses(owner, item uint64) bool {
	s.offered[owner>>56]++
	return uint16(item>>48) < s.refused[owner>>56]
}

// Review sets the refusals that would have let only this many of the offers since the last review through.
func (s *Shedder) Review(allowed int) {
	// What the light senders leave of their equal shares goes to the heavy ones.
	share := allowed / ownerBuckets
	for {
		spare, greedy := allowed, 0
		for _, n := range &s.offered {
			spare -= min(int(n), share)
			if int(n) > share {
				greedy++
			}
		}
		if greedy == 0 || spare < greedy {
			break
		}
		share += spare / greedy
	}
	for i, n := range &s.offered {
		s.offered[i], s.refused[i] = 0, 0
		if int(n) > share {
			s.refused[i] = uint16(0xffff * uint64(int(n)-share) / uint64(n))
		}
	}
}
