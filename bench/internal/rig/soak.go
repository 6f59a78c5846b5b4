//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"softwired/internal/tools/craft"
)

// floods are packets for the relay itself, each from another subscriber.
var floods = []awkward{
	{"neighbour solicitations", func(p craft.Packet, _ uint16) [][]byte {
		if p.Src.Is4() {
			return [][]byte{craft.IP{Src: p.Src, Dst: netip.MustParseAddr("198.51.100.1")}.Ping(1, nil)}
		}
		own := netip.MustParseAddr("2001:db8:eeee:2::1")
		return [][]byte{craft.IP{Src: p.Src, Dst: own, TTL: 255}.ICMP(135, 0, 0, own.AsSlice())}
	}},
	{"DHCP requests", func(p craft.Packet, id uint16) [][]byte {
		if p.Src.Is4() {
			return [][]byte{p.UDP(68, 67, nil)}
		}
		discover := slices.Concat([]byte{1, 1, 6, 0, 0, 0, byte(id >> 8), byte(id)}, make([]byte, 228),
			[]byte{99, 130, 83, 99, 53, 1, 1, 255})
		return [][]byte{craft.IP{Src: p.Src, Dst: netip.MustParseAddr("2001:db8:fffe::1")}.UDP(68, 67, discover)}
	}},
}

// soak sends good traffic and every flood, with reloads, binding changes and traces under way,
// and then holds the relay to account.
func (r *rig) soak(_ *workload, out *report) error {
	r, w, err := r.withLeases()
	if err != nil {
		return err
	}
	// Nothing listens at this server, so its requests stay open.
	if err := appendToFile(w.config.Path,
		"[domain.dhcp]\nserver = \"127.67.0.2:6767\"\nrelay_address = \"127.67.0.1\"\n"); err != nil {
		return err
	}
	w.frames, _ = w.mixed(slices.Concat(awkwards, floods)...)
	f, err := r.relay(w)
	if err != nil {
		return err
	}
	defer f.kill()
	before, err := f.status()
	if err != nil {
		return err
	}

	var changes atomic.Int64
	trace := func() error { return f.readAll("/v1/trace", url.Values{"count": {"20"}, "verdict": {"dropped"}}) }
	stop := repeatInBackground(200*time.Millisecond, f.reload, f.scrape, trace, f.toggler(0, &changes),
		f.toggler(1, &changes))
	var sent uint64
	var halves [2]float64 // the most memory in each
	for sent < *soakFlag && r.ctx.Err() == nil {
		half := 2 * sent / *soakFlag
		sent += f.saturate(r.span).Taken
		halves[half] = max(halves[half], f.memory("VmRSS"))
	}
	stopTraffic := f.trickle() // a trace may still wait for its frames
	err = stop()
	sent += stopTraffic().Taken
	err = cmp.Or(r.ctx.Err(), err, f.err)
	s, errStatus := f.status()
	f.end(syscall.SIGTERM)
	switch {
	case err != nil || errStatus != nil:
		return cmp.Or(err, errStatus)
	case s.Received-before.Received != sent || s.Received != s.Forwarded+s.Consumed+s.Held+s.TotalDropped():
		return fmt.Errorf("%d frames were sent after the first %d, and the counters are %+v", sent, before.Received, s)
	case !strings.Contains(f.log.String(), `"mbufs_not_returned": 0}`):
		return fmt.Errorf("not every mbuf came back:\n%s", &f.log)
	case halves[1] > halves[0]+32:
		return fmt.Errorf("memory grew from %.0f MB to %.0f MB", halves[0], halves[1])
	}
	out.add("Soak: every frame is accounted for, and every mbuf is back",
		[]string{
			"frames", "forwarded", "rate-limited", "reloads", "binding changes", "MB, first half", "MB, second half",
		},
		fmt.Sprint(sent), fmt.Sprint(s.Forwarded), fmt.Sprint(s.Dropped["rate_limited"]),
		fmt.Sprint(s.Reloads.Succeeded), fmt.Sprint(changes.Load()),
		fmt.Sprintf("%.0f", halves[0]), fmt.Sprintf("%.0f", halves[1]))
	return nil
}

func appendToFile(path, text string) error {
	before, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(before, text...), 0o644)
}
