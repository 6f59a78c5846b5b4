package history

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/fnv"
	"iter"
	"net/netip"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// A snapshot is what a config says of who holds what.
type snapshot struct {
	at        int64
	domains   []byte // as they are stored
	digest    int64
	addresses []address // in order; none if the digest is the one before
}

// An address has its bindings packed, each as the rest of its key, the length of its value, and that value.
type address struct {
	ip     [4]byte
	packed []byte
}

// Prepare reads a config's table, which must not have been edited yet. Call the result once it is in use.
func (h *History) Prepare(t *rules.Table) (record func() error) {
	s := &snapshot{domains: encodeDomains(t.Domains())}
	sum := fnv.New64a()
	for a := range addressesOf(t) {
		_, _ = sum.Write(a.ip[:])
		_, _ = sum.Write(a.packed)
	}
	before := h.digest
	if len(h.unwritten) > 0 {
		before = h.unwritten[len(h.unwritten)-1].digest
	}
	s.digest = int64(sum.Sum64())
	if s.digest != before {
		for a := range addressesOf(t) {
			s.addresses = append(s.addresses, address{a.ip, bytes.Clone(a.packed)})
		}
	}
	return func() error {
		differs := s.digest != h.digest || sha256.Sum256(s.domains) != h.latest
		if differs || h.began == 0 || len(h.unwritten) > 0 {
			h.unwritten = append(h.unwritten, s)
			s.at = h.Stamp()
		}
		h.hasConfig = true
		return h.Maintain()
	}
}

func addressesOf(t *rules.Table) iter.Seq[address] {
	return func(yield func(address) bool) {
		var a address
		var value []byte
		for b := range t.Bindings(netip.IPv4Unspecified()) {
			if b.IPv4 != a.ip && len(a.packed) > 0 {
				if !yield(a) {
					return
				}
				a.packed = a.packed[:0]
			}
			key := bindings.KeyOf(&b.Binding)
			value = store.Append(value[:0], key[:], new(bindings.OfConfig(t, &b)))
			a.packed = append(binary.AppendUvarint(append(a.packed, key[len(a.ip):]...), uint64(len(value))), value...)
			a.ip = b.IPv4
		}
		if len(a.packed) > 0 {
			yield(a)
		}
	}
}

// all visits the key and value of each binding.
func (a address) all(yield func(bindings.Key, []byte) bool) {
	var key bindings.Key
	copy(key[:], a.ip[:])
	for rest := a.packed; len(rest) > 0; {
		rest = rest[copy(key[len(a.ip):], rest):]
		size, n := binary.Uvarint(rest)
		if !yield(key, rest[n:][:size]) {
			return
		}
		rest = rest[n+int(size):]
	}
}

func (h *History) write(tx *bbolt.Tx, s *snapshot) error {
	first := h.began == 0
	if first {
		h.began = s.at
	}
	if sum := sha256.Sum256(s.domains); first || sum != h.latest {
		if err := tx.Bucket(domainsBucket).Put(number(s.at), s.domains); err != nil {
			return err
		}
		h.latest = sum
	}
	if s.digest == h.digest {
		return nil
	}
	h.digest = s.digest
	bound := tx.Bucket(boundBucket)
	log := store.Log{Bucket: tx.Bucket(pastBucket)}
	bound.FillPercent = 0.9
	for _, change := range differences(bound, s.addresses) {
		old, next := change[0], change[1]
		var err error
		if !first {
			err = log.Append(eventsBetween(old, next, s.at))
		}
		switch {
		case err != nil:
		case next.packed == nil:
			err = bound.Delete(old.ip[:])
		default:
			err = bound.Put(next.ip[:], next.packed)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// differences returns each address that differs, as the bucket has it and as it is wanted, in order.
func differences(bound *bbolt.Bucket, wanted []address) (changes [][2]address) {
	cursor := bound.Cursor()
	for key, value := cursor.First(); key != nil || len(wanted) > 0; {
		var old, next address
		if key != nil && (len(wanted) == 0 || bytes.Compare(key, wanted[0].ip[:]) <= 0) {
			old = address{[4]byte(key), value}
			next = address{ip: [4]byte(key)}
			key, value = cursor.Next()
		}
		if len(wanted) > 0 && (old.packed == nil || old.ip == wanted[0].ip) {
			old.ip = wanted[0].ip
			next = wanted[0]
			wanted = wanted[1:]
		}
		if !bytes.Equal(old.packed, next.packed) {
			changes = append(changes, [2]address{old, next})
		}
	}
	return changes
}

func eventsBetween(old, next address, at int64) (events []store.Event) {
	stays := map[bindings.Key][]byte{}
	for key, value := range next.all {
		stays[key] = value
	}
	for key, value := range old.all {
		if bytes.Equal(stays[key], value) {
			delete(stays, key)
		} else {
			events = append(events, store.Event{Key: key, When: bindings.When{At: at}, Removed: value})
		}
	}
	for key := range stays {
		events = append(events, store.Event{Key: key, When: bindings.When{At: at}})
	}
	return events
}
