//go:build linux

package rig

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"softwired/internal/api"
)

const leaseDomain = "[[domain]]\nname = \"leases\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8:fffe::1\"\n"

// withLeases prepares MAP-T traffic for a relay that also has an empty lw4o6 domain, and an empty store.
// The rig that it returns has a folder of its own, so that other trials meet neither.
func (r *rig) withLeases() (*rig, *workload, error) {
	own := *r
	from := recipes[0]
	dir, err := os.MkdirTemp(r.dir, "")
	own.dir = dir
	if err != nil {
		return nil, nil, err
	}
	from.write = func(dir string) (string, error) {
		path, err := recipes[0].write(dir)
		text, errRead := os.ReadFile(path)
		_, errWrite := writeFile(path, func(w io.Writer) {
			fmt.Fprint(w, strings.ReplaceAll(string(text), `"100.`, `"101.`), leaseDomain)
		})
		return path, cmp.Or(err, errRead, errWrite)
	}
	w, err := own.prepare(from)
	return &own, w, err
}

// toggler returns a chore that adds a binding of its own and removes it again, in turn.
func (f *forwarder) toggler(n int, done *atomic.Int64) func() error {
	ipv4 := fmt.Sprintf("100.65.%d.%d", n>>8, n&255)
	present := false
	return func() error {
		defer done.Add(1)
		present = !present
		if present {
			body := fmt.Sprintf(`{"domain": "leases", "ipv4": %q, "psid": 1, "psid_length": 6, "ipv6": "3fff:ffff::1"}`,
				ipv4)
			return f.client.Call(context.Background(), "POST", "/v1/bindings", nil, strings.NewReader(body),
				new(api.Binding))
		}
		query := url.Values{"domain": {"leases"}, "ipv4": {ipv4}, "psid": {"1"}, "psid_length": {"6"}}
		return f.client.Call(context.Background(), "DELETE", "/v1/bindings", query, nil, new(api.Binding))
	}
}

// measureBindings changes a million bindings while other subscribers' traffic flows. That is light,
// and the generator sleeps between batches, since the relay's control plane needs its core.
func (r *rig) measureBindings(_ *workload, out *report) error {
	r, w, err := r.withLeases()
	if err != nil {
		return err
	}
	f, err := r.relay(w)
	if err != nil {
		return err
	}
	defer func() { f.kill() }()
	row := func(what, format string, args ...any) {
		out.add("A million run-time bindings, with traffic flowing", []string{"measure", "result"}, what,
			fmt.Sprintf(format, args...))
	}
	stopTraffic := f.trickle()
	err = f.exercise(r.span, row)
	traffic := stopTraffic()
	if err := cmp.Or(err, f.err); err != nil {
		return err
	}
	row("other subscribers' frames lost", "%d of %d", traffic.Lost(), traffic.Offered)
	f.end(syscall.SIGTERM)
	again, err := r.relay(w)
	if err != nil {
		return err
	}
	f = again
	row("restart, to the first frame", "%.1f s", f.startup.Seconds())
	row("memory after that", "%.0f MB", f.memory("VmRSS"))
	return nil
}

func (f *forwarder) exercise(span time.Duration, row func(what, format string, args ...any)) error {
	var file bytes.Buffer
	writeBindings(&file)
	start := time.Now()
	if err := f.client.Call(context.Background(), "POST", "/v1/bindings/import", url.Values{"domain": {"leases"}},
		&file, new(api.Imported)); err != nil {
		return err
	}
	row("import", "%.1f s", time.Since(start).Seconds())
	row("most memory during it", "%.0f MB", f.memory("VmHWM"))
	time.Sleep(2 * time.Second)
	row("memory at rest", "%.0f MB", f.memory("VmRSS"))

	var done atomic.Int64
	var latencies []time.Duration
	times := f.toggler(0, &done)
	for range 1000 {
		start := time.Now()
		if err := times(); err != nil {
			return err
		}
		latencies = append(latencies, time.Since(start))
	}
	slices.Sort(latencies)
	row("one change, to disk and the workers: p50, p99", "%.1f ms, %.1f ms",
		percentile(latencies, 50).Seconds()*1e3, percentile(latencies, 99).Seconds()*1e3)

	var clients []func() error
	for n := range 32 {
		clients = append(clients, f.toggler(1+n, &done))
	}
	done.Store(0)
	start = time.Now()
	stop := repeatInBackground(0, clients...)
	time.Sleep(3 * span)
	err := stop()
	row("durable changes a second, from 32 clients", "%.0f", float64(done.Load())/time.Since(start).Seconds())
	return err
}
