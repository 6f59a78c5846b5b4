// Package sflow writes samples of traffic as sFlow version 5 (sflow.org/sflow_version_5.txt).
package sflow

import (
	"encoding/binary"
	"net/netip"
	"time"

	"softwired/pktio"
	"softwired/relay"
)

const (
	longest       = 1200 // of a datagram, which fits any path
	flowSample    = 1
	rawHeader     = 1
	ethernet      = 1
	checkSequence = 4 // bytes at the end of a frame, which the NIC strips
	discarded     = 1<<30 | 256
)

// An Agent gathers samples into datagrams.
type Agent struct {
	Address netip.Addr
	Started time.Time
	Send    func(datagram []byte)
	Lost    uint32 // samples for which there was no room

	sequence uint32
	sources  [pktio.MaxLinks + 1]struct{ sequence, pool uint32 }
	samples  []byte
	count    uint32
}

func words(b []byte, all ...uint32) []byte {
	for _, w := range all {
		b = binary.BigEndian.AppendUint32(b, w)
	}
	return b
}

// Add adds a sample. A link's number stands for its interface index.
func (a *Agent) Add(s *relay.Sample) {
	header := s.Header[:min(s.Length, len(s.Header))]
	source := &a.sources[s.InLink]
	source.sequence++
	source.pool += uint32(s.Every)
	out := uint32(s.OutLink) // 0 means that it is not known
	if s.Dropped {
		out = discarded
	}
	padding := -len(header) & 3
	record := uint32(4*4 + len(header) + padding)
	if len(a.samples)+int(record) > longest-100 {
		a.Flush()
	}
	a.samples = words(a.samples, flowSample, 10*4+record, source.sequence, uint32(s.InLink), uint32(s.Every),
		source.pool, a.Lost, uint32(s.InLink), out, 1)
	a.samples = words(a.samples, rawHeader, record, ethernet, uint32(s.Length+checkSequence), checkSequence,
		uint32(len(header)))
	a.samples = append(append(a.samples, header...), make([]byte, padding)...)
	a.count++
}

// Flush sends what has been added.
func (a *Agent) Flush() {
	if a.count == 0 {
		return
	}
	const version = 5
	kind := uint32(1)
	a.sequence++
	if a.Address.Is6() {
		kind = 2
	}
	datagram := append(words(nil, version, kind), a.Address.AsSlice()...)
	a.Send(append(words(datagram, 0, a.sequence, uint32(time.Since(a.Started).Milliseconds()), a.count), a.samples...))
	a.samples = a.samples[:0]
	a.count = 0
}
