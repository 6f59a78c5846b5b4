package replay

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/testkit/rig"
	"softwired/internal/tools/capture"
	"softwired/internal/tools/craft"
)

var start = time.Unix(1e9, 0)

// record writes a capture with the packet at each of these seconds.
func record(t *testing.T, link craft.Link, packet []byte, seconds ...int) string {
	path := filepath.Join(t.TempDir(), "in.pcap")
	w, err := capture.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, second := range seconds {
		w.Write(start.Add(time.Duration(second)*time.Second), link.Frame(packet))
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return path
}

func newReplay(t *testing.T) (r *Replay, warnings *[]string) {
	c, err := config.Load("../../../../deploy/examples/map-t.toml")
	if err != nil {
		t.Fatal(err)
	}
	warnings = new([]string)
	return &Replay{Config: c, Progress: io.Discard, Warn: func(text string) { *warnings = append(*warnings, text) }},
		warnings
}

var station = craft.Link{Dst: [6]byte{2, 1}, Src: [6]byte{2, 2}}

func TestTwoCapturesAreMergedByTime(t *testing.T) {
	r, _ := newReplay(t)
	r.Internet.In = record(t, station, rig.Down4.UDP(80, 80, nil), 0, 3)
	r.Access.In = record(t, station, rig.Up6.UDP(1232, 80, nil), 1, 2, 4)
	var got []string
	r.Explain = func(e api.Event) { got = append(got, e.Verdict) }
	want := []string{"excluded_port", "forwarded", "forwarded", "excluded_port", "forwarded"}
	if _, err := r.Run(); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestATagThatTheLinkLacksIsTakenOffAndTheTimeIsKept(t *testing.T) {
	r, _ := newReplay(t)
	tagged := station
	tagged.VLAN = 7
	r.Internet.In = record(t, tagged, rig.Down4.UDP(80, 1232, nil), 5)
	r.Access.Out = filepath.Join(t.TempDir(), "out.pcap")
	if _, err := r.Run(); err != nil {
		t.Fatal(err)
	}
	out, err := capture.Open(r.Access.Out, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	defer out.Close()
	p, err := out.Next()
	if err != nil || !bytes.Equal(p.Frame[14:], rig.Down6.WithTTL(63).UDP(80, 1232, nil)) ||
		p.Time.Sub(start) != 5*time.Second {
		t.Errorf("%x at %v: %v", p.Frame, p.Time, err)
	}
}

func TestACaptureThatIsCutOffIsReplayedUpToThere(t *testing.T) {
	r, warnings := newReplay(t)
	r.Internet.In = record(t, station, rig.Down4.UDP(80, 1232, nil), 0, 1, 2)
	info, _ := os.Stat(r.Internet.In)
	if err := os.Truncate(r.Internet.In, info.Size()-5); err != nil {
		t.Fatal(err)
	}
	counters, err := r.Run()
	if err != nil || counters.Forwarded != 2 || len(*warnings) != 1 || !strings.Contains((*warnings)[0], "before it") {
		t.Errorf("%d forwarded, %v, %q", counters.Forwarded, err, *warnings)
	}
}

func TestABadInputCostsNoOutputFile(t *testing.T) {
	r, _ := newReplay(t)
	r.Internet.In = r.Config.Path
	r.Access.Out = filepath.Join(t.TempDir(), "out.pcap")
	_, err := r.Run()
	if _, errOut := os.Stat(r.Access.Out); err == nil || errOut == nil {
		t.Errorf("got %v, and for the output %v", err, errOut)
	}
}

func TestWhatACookedHeaderMarksAsSentIsSkipped(t *testing.T) {
	r, _ := newReplay(t)
	r.Config, _ = config.Parse("siit.toml", "[[domain]]\nname = \"s\"\nmode = \"siit\"\ndmr = \"2001:db8::/96\"\n")
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	_ = w.WriteFileHeader(1<<16, layers.LinkTypeLinuxSLL)
	for _, kind := range []byte{0, 4} {
		frame := append([]byte{1: kind, 14: 8, 15: 0}, rig.Down4.UDP(80, 80, nil)...)
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: start, CaptureLength: len(frame), Length: len(frame)}, frame)
	}
	r.Internet.In = filepath.Join(t.TempDir(), "any.pcap")
	_ = os.WriteFile(r.Internet.In, file.Bytes(), 0o600)
	if counters, err := r.Run(); err != nil || counters.Forwarded != 1 || r.Skipped != 1 {
		t.Error(counters.Forwarded, r.Skipped, err)
	}
}

func TestAMergedSegmentBringsAWordOfOffloads(t *testing.T) {
	for size, want := range map[int]int{1460: 0, 5600: 1} {
		r, warnings := newReplay(t)
		r.Internet.In = record(t, station, rig.Down4.WithDF().TCP(80, 1232, rig.Data(size)), 0)
		if _, err := r.Run(); err != nil || strings.Count(strings.Join(*warnings, ""), "offloads") != want {
			t.Error(size, *warnings, err)
		}
	}
}
