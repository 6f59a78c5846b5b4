package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"softwired/internal/tools/craft"
)

var (
	down4 = craft.Between("10.2.3.4", "192.0.2.18")
	down6 = craft.Between("2001:db8:ffff:0:a:203:400:0", "2001:db8:12:3400:0:c000:212:34").WithTTL(63)
)

// rawCapture holds IP packets that are a gap apart.
func rawCapture(t *testing.T, gap time.Duration, packets ...[]byte) string {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	_ = w.WriteFileHeader(1<<16, layers.LinkTypeRaw)
	for i, p := range packets {
		_ = w.WritePacket(gopacket.CaptureInfo{
			Timestamp: time.Unix(1e9, 0).Add(time.Duration(i) * gap), CaptureLength: len(p), Length: len(p),
		}, p)
	}
	return write(t, "in.pcap", file.Bytes())
}

func TestReplayWritesAndExplains(t *testing.T) {
	in := rawCapture(t, time.Second, down4.UDP(80, 1232, nil), down4.UDP(80, 80, nil))
	out := filepath.Join(t.TempDir(), "out.pcap")
	contains(t,
		mustRun(t, "replay", "--config", example("map-t"), "--internet-in", in, "--access-out", out, "--explain"),
		`forwarded (domain "residential", rule 1)`, "dropped: excluded_port", "[2001:db8:12:3400:0:c000:212:34]:1232",
		"received 2: forwarded 1")
	file, _ := os.ReadFile(out)
	if !bytes.HasPrefix(file, []byte{0xd4, 0xc3, 0xb2, 0xa1}) ||
		!bytes.Equal(file[24+16+14:], down6.UDP(80, 1232, nil)) {
		t.Errorf("wrote %x", file)
	}
}

func TestReplayKeepsTheCapturesClock(t *testing.T) {
	pieces := craft.Fragments(down4.UDP(80, 1232, make([]byte, 100)), 80, 1)
	contains(t,
		mustRun(t, "replay", "--config", example("map-t"), "--internet-in", rawCapture(t, time.Second, pieces...)),
		"forwarded 2")
	contains(t, mustRun(t, "replay", "--config", example("map-t"), "--internet-in",
		rawCapture(t, time.Minute, pieces[1], pieces[0])), "dropped 1 as fragment_timeout")
}

func TestReplayNeverOverwritesItsInput(t *testing.T) {
	in := rawCapture(t, 0, down4.UDP(80, 1232, nil))
	before, _ := os.ReadFile(in)
	_, err := run("", "replay", "--config", example("map-t"), "--internet-in", in, "--access-out", in)
	if after, _ := os.ReadFile(in); err == nil || !bytes.Equal(before, after) {
		t.Errorf("got %v, and the input went from %d to %d bytes", err, len(before), len(after))
	}
}

func TestReplaySkipsWhatTheRelaySent(t *testing.T) {
	up4 := craft.IP{Src: down4.Dst, Dst: down4.Src}
	up6 := craft.IP{Src: down6.Dst, Dst: down6.Src}
	internet := rawCapture(t, 0, up4.UDP(1232, 80, nil), down4.UDP(80, 1232, nil))
	access := rawCapture(t, 0, down6.UDP(80, 1232, nil), up6.UDP(1232, 80, nil))
	stdin := os.Stdin
	defer func() { os.Stdin = stdin }()
	os.Stdin, _ = os.Open(access)
	out := mustRun(t, "replay", "-c", example("map-t"), "--internet-in", internet, "--access-in", "-")
	contains(t, out, "received 2: forwarded 2, consumed 0, held 0 skipped 2 frames")
}
