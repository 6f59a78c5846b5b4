package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/tools/craft"
)

var (
	packet = craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil)
	frame  = craft.Link{}.Frame(packet)
	at     = time.Unix(1e9, 5000)
)

type order = binary.AppendByteOrder

func words(o order, all ...uint32) (b []byte) {
	for _, word := range all {
		b = o.AppendUint32(b, word)
	}
	return b
}

func pcap(o order, magic, link, fraction uint32, data []byte) []byte {
	n := uint32(len(data))
	if magic == patchedMagic {
		data = append(make([]byte, patchLen), data...)
	}
	return slices.Concat(words(o, magic), o.AppendUint16(o.AppendUint16(nil, 2), 4),
		words(o, 0, 0, 65535, link, 1e9, fraction, n, n), data)
}

// pcapng has an Ethernet interface and a raw one, and the packet on the second.
func pcapng(o order) []byte {
	block := func(kind uint32, body ...[]byte) []byte {
		all := pad(slices.Concat(body...))
		return slices.Concat(words(o, kind, uint32(len(all)+12)), all, words(o, uint32(len(all)+12)))
	}
	half := func(n uint16) []byte { return o.AppendUint16(o.AppendUint16(nil, n), 0) }
	micros := uint64(at.UnixMicro())
	n := uint32(len(packet))
	return slices.Concat(block(sectionBlock, words(o, byteOrderMagic), half(1), words(o, ^uint32(0), ^uint32(0))),
		block(interfaceBlock, half(1), words(o, 0)), block(interfaceBlock, half(101), words(o, 0)),
		block(0xbad, words(o, 1)),
		block(packetBlock, words(o, 1, uint32(micros>>32), uint32(micros), n, n), packet))
}

func gzipped(b []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(b)
	w.Close()
	return out.Bytes()
}

const micro, nano = 0xa1b2c3d4, 0xa1b23c4d

var asSaved = map[string][]byte{
	"pcap":                 pcap(le, micro, 1, 5, frame),
	"big-endian":           pcap(binary.BigEndian, micro, 1, 5, frame),
	"nanoseconds":          pcap(le, nano, 1, 5000, frame),
	"a FRITZ!Box's":        pcap(le, patchedMagic, 1, 5, frame),
	"the same, big-endian": pcap(binary.BigEndian, patchedMagic, 1, 5, frame),
	"raw IP":               pcap(le, micro, 101, 5, packet),
	"Linux cooked":         pcap(le, micro, 113, 5, slices.Concat(make([]byte, 14), []byte{8, 0}, packet)),
	"Linux cooked v2":      pcap(le, micro, 276, 5, slices.Concat([]byte{8, 0}, make([]byte, 18), packet)),
	"pcapng":               pcapng(le),
	"pcapng, big-endian":   pcapng(binary.BigEndian),
	"gzip":                 gzipped(pcapng(le)),
}

func readAll(t testing.TB, file []byte) (all []Packet, err error) {
	path := filepath.Join(t.TempDir(), "in.pcap")
	_ = os.WriteFile(path, file, 0o644)
	r, err := Open(path, io.Discard)
	for err == nil && len(all) < 1000 {
		var p Packet
		if p, err = r.Next(); err == nil {
			all = append(all, p)
		}
	}
	if r != nil {
		r.Close()
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return all, err
}

func TestCapturesAsPeopleSaveThem(t *testing.T) {
	for name, file := range asSaved {
		if got, err := readAll(t, file); err != nil || len(got) != 1 || !bytes.Equal(got[0].Frame, frame) ||
			!got[0].Time.Equal(at) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
		if _, err := readAll(t, file[:len(file)-14]); !errors.Is(err, ErrCutOff) {
			t.Errorf("%s, cut off: %v", name, err)
		}
	}
}

func TestALinkTypeIsReadWhole(t *testing.T) {
	for _, link := range []uint32{284, 257} {
		ng := bytes.Replace(pcapng(le), words(le, 101), words(le, link), 1)
		for _, file := range [][]byte{pcap(le, micro, link, 5, frame), ng} {
			if _, err := readAll(t, file); !strings.Contains(fmt.Sprint(err), fmt.Sprint("link type ", link)) {
				t.Error(link, err)
			}
		}
	}
}

func TestPcapngSaysWhichWayAFrameWent(t *testing.T) {
	var file bytes.Buffer
	a, _ := NewAnnotator(&file)
	for _, outbound := range []bool{false, true, false} {
		_ = a.Write(at, "access", outbound, frame, "why")
	}
	got, err := readAll(t, file.Bytes())
	if err != nil || got[0].Way != Received || got[1].Way != Sent || got[2].Way != Received {
		t.Error(got, err)
	}
}

func TestOversizedRecordsAreRefused(t *testing.T) {
	for _, file := range [][]byte{pcap(le, micro, 1, 5, frame), pcapng(le)} {
		lengths := bytes.LastIndex(file, words(le, uint32(len(frame)), uint32(len(frame))))
		lengths = max(lengths, bytes.LastIndex(file, words(le, uint32(len(packet)), uint32(len(packet)))))
		copy(file[lengths:], words(le, 1<<31-1, 1<<31-1))
		_, err := readAll(t, file)
		if err == nil || !strings.Contains(err.Error(), "in.pcap: packet 1: ") || errors.Is(err, ErrCutOff) {
			t.Error(err)
		}
	}
}

func FuzzCapture(f *testing.F) {
	for _, file := range asSaved {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		all, err := readAll(t, file)
		if err != nil && !strings.Contains(err.Error(), "in.pcap: ") ||
			slices.ContainsFunc(all, func(p Packet) bool { return len(p.Frame) > snapLength+14 }) {
			t.Fatal(err)
		}
	})
}
