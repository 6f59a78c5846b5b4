package rules

// A Query is one lookup in a burst.
type Query struct {
	To   Addr // the answer; going in, the inner address if that is IPv6
	IP   uint32
	Port uint16
	Tag  uint16 // the caller's own
	Path uint32 // of the answer; 0 if nobody holds the address and port
	Rule uint32 // of the answer, as Match.Rule has it; while the answer is sought, its slot
}

// Resolve finds the holder of each query's IPv4 address and port, as Find does for one.
func (t *Table) Resolve(queries []Query) { t.resolve(queries) }

// resolvePortably goes over the queries in short loops, so that the processor waits for many cache
// misses at once instead of for each in turn.
func (t *Table) resolvePortably(queries []Query) {
	for i := range queries {
		q := &queries[i]
		q.Rule = t.pick(t.trie.lookup(q.IP), q.Port)
	}
	slots, shapes := t.slots, t.shapes
	for i := range queries {
		q := &queries[i]
		s := &slots[q.Rule]
		shape := &shapes[s.shape]
		q.Path = s.path
		q.Rule = uint32(s.rule)
		if shape.excludes(q.Port) {
			q.Path = 0
		}
		q.To = shape.encode(s.base, uint64(q.IP), shape.psid(q.Port))
	}
}

// Resolve6 finds the holder of each query's IPv6 address, as Find does for one.
func (t *Table) Resolve6(queries []Query) {
	for len(queries) > 0 {
		at := t.globals.lookup(queries[0].To)
		if at == none {
			queries[0].Path = 0
			queries = queries[1:]
			continue
		}
		r := &t.rules[at]
		queries[0].To = r.transit(queries[0].To)
		queries[0].Path = r.path
		queries[0].Rule = uint32(at)
		queries = queries[1:]
		// Such domains have few rules, so the next query most likely has the same.
		if c := t.globals.innermost(at); c != nil {
			queries = queries[r.transitRun(c, uint32(at), queries):]
		}
	}
}

// transitRun answers the first queries, as long as they are in c, and returns how many that was.
func (r *rule) transitRun(c *cover, index uint32, queries []Query) int {
	for i := range queries {
		q := &queries[i]
		if !c.holds(q.To) {
			return i
		}
		q.To = r.transit(q.To)
		q.Path = r.path
		q.Rule = index
	}
	return len(queries)
}

// ExcludingPath returns the path of the rule that gives nobody the port of a query which found no holder. If there is
// another reason, it returns 0, and Find knows that.
func (t *Table) ExcludingPath(q *Query) uint32 {
	if uint(q.Rule) >= uint(len(t.rules)) {
		return 0
	}
	return t.rules[q.Rule].path
}

// IsInRuleOf reports whether Sender would surely give an address the rule of an answered query.
func (t *Table) IsInRuleOf(q *Query, a Addr) bool {
	if uint(q.Rule) >= uint(len(t.outers.covers)) {
		return false
	}
	c := &t.outers.covers[q.Rule]
	return c.holds(a) && c.mask.Hi != 0
}

// GuessAll sets each query's IP to what Guess returns for its To.
func (t *Table) GuessAll(queries []Query) {
	for len(queries) > 0 {
		at := t.sources.lookup(queries[0].To)
		if at == none {
			queries[0].IP = 0
			queries = queries[1:]
			continue
		}
		r := &t.rules[at]
		queries[0].IP = uint32(t.decode(r, queries[0].To).Lo)
		queries = queries[1:]
		if c := t.sources.innermost(at); c != nil {
			queries = queries[t.shapes[r.shape].decodeRun(c, r.network, queries):]
		}
	}
}

func (s *shape) decodeRun(c *cover, network uint32, queries []Query) int {
	for i := range queries {
		q := &queries[i]
		if !c.holds(q.To) {
			return i
		}
		q.IP = network | s.decode(q.To)
	}
	return len(queries)
}
