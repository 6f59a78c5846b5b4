package sflow

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"softwired/relay"
)

func TestAnotherDecoderReadsEverySample(t *testing.T) {
	for _, address := range []string{"198.51.100.1", "2001:db8::1"} {
		var got []layers.SFlowFlowSample
		a := Agent{Address: netip.MustParseAddr(address), Send: func(b []byte) {
			var d layers.SFlowDatagram
			err := d.DecodeFromBytes(b, gopacket.NilDecodeFeedback)
			if err != nil || len(b) > longest || d.AgentAddress.String() != address {
				t.Fatalf("%v: %x", err, b)
			}
			got = append(got, d.FlowSamples...)
		}}
		const shortest, samples = 60, 100 // so there are all four paddings, and frames longer than a sample keeps
		s := relay.Sample{Every: 4096, InLink: 1, OutLink: 2}
		for i := range s.Header {
			s.Header[i] = byte(i)
		}
		for s.Length = shortest; s.Length < shortest+samples; s.Length++ {
			a.Add(&s)
		}
		a.Flush()
		if len(got) != samples {
			t.Fatalf("%d samples came, want %d", len(got), samples)
		}
		for i, g := range got {
			raw := g.Records[0].(layers.SFlowRawPacketFlowRecord)
			length := shortest + i
			if g.SequenceNumber != uint32(i+1) || g.SamplingRate != 4096 || g.InputInterface != 1 ||
				g.OutputInterface != 2 ||
				int(raw.FrameLength) != length+4 ||
				!bytes.Equal(raw.Header.Data()[:raw.HeaderLength], s.Header[:min(length, len(s.Header))]) {
				t.Errorf("sample %d is %+v", i, g)
			}
		}
	}
}
