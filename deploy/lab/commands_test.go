//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/tools/capture"
	"softwired/internal/tools/craft"
)

// A timedRelay runs commands on its socket and through its gateway.
type timedRelay struct {
	*relay
	b *testing.B
}

func newTimedRelay(b *testing.B, idleSleep, domains string) timedRelay {
	n := testLab(b).network()
	n.upstream.sh("%s", certificates)
	return timedRelay{n.relay(relayConfig{dpdk: "idle_sleep = \"" + idleSleep + "\"", domains: domains + apiTable}), b}
}

// processorTime returns that of the relay, of its gateway, and of the commands that have ended.
func (r timedRelay) processorTime() (total time.Duration) {
	processes := []string{fmt.Sprint(r.cmd.Process.Pid)}
	lists, _ := filepath.Glob("/proc/" + processes[0] + "/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		processes = append(processes, strings.Fields(string(children))...)
	}
	for _, process := range processes {
		threads, _ := filepath.Glob("/proc/" + process + "/task/*/schedstat")
		for _, thread := range threads {
			var running time.Duration
			text, _ := os.ReadFile(thread)
			_, _ = fmt.Sscan(string(text), &running)
			total += running
		}
	}
	var ended syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_CHILDREN, &ended)
	return total + time.Duration(ended.Utime.Nano()+ended.Stime.Nano())
}

// heap returns how often the relay has collected its heap, and how much it has allocated.
func (r timedRelay) heap() (collections, bytes float64) {
	metrics := r.sh("curl -s --unix-socket %s http://relay/metrics | grep ^go_gc || true", r.socket())
	_, cycles, _ := strings.Cut(metrics, "go_gc_cycles_total_gc_cycles_total ")
	_, allocated, _ := strings.Cut(metrics, "go_gc_heap_allocs_bytes_total ")
	_, _ = fmt.Sscan(cycles, &collections)
	_, _ = fmt.Sscan(allocated, &bytes)
	return collections, bytes
}

// measure runs a script once, in which $S is the program, $TO says where the relay is, and get fetches a route.
func (r timedRelay) measure(name, reach, script string) {
	r.b.Run(name, func(b *testing.B) {
		collections, bytes := r.heap()
		before, start := r.processorTime(), time.Now()
		r.sh("S=%s; %s; { %s; } >/dev/null", r.binary, reach, script)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(time.Since(start).Seconds(), "s")
		b.ReportMetric((r.processorTime() - before).Seconds(), "processor-s")
		collectionsAfter, bytesAfter := r.heap()
		b.ReportMetric(collectionsAfter-collections, "collections")
		b.ReportMetric((bytesAfter-bytes)/1e6, "MB")
	})
}

func (r timedRelay) bySocket() string {
	return fmt.Sprintf(`TO='--socket %s'; get() { curl -sf --unix-socket %[1]s "http://relay$1"; }`, r.socket())
}

const byGateway = `TO='--url https://127.0.0.1:8443 --cert ansible.pem --key ansible.key --ca ca.pem'; get() { ` +
	`curl -sf --noproxy '*' --cacert ca.pem --cert ansible.pem --key ansible.key "https://127.0.0.1:8443$1"; }`

// both measures each pair of a name and a script, both ways.
func (r timedRelay) both(pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		r.measure(pairs[i]+"/socket", r.bySocket(), pairs[i+1])
		r.measure(pairs[i]+"/gateway", byGateway, pairs[i+1])
	}
}

func lines(n int, line func(i int) string) string {
	var all strings.Builder
	for i := range n {
		all.WriteString(line(i))
	}
	return all.String()
}

// bindingRows returns a binding file, in which every hundredth binding has moved, or none.
func bindingRows(n, moved int) string {
	return "ipv4,psid,psid_length,ipv6\n" + lines(n, func(i int) string {
		holder := 1 + moved*(1-min(i%100, 1))
		return fmt.Sprintf("100.64.%d.%d,%d,6,2001:db8:%x:%x::%d\n", i>>14, i>>6&255, i&63, i>>16, i&0xffff, holder)
	})
}

func manyRule(i int) string {
	return fmt.Sprintf("[[domain.rule]]\nipv4_prefix = \"10.%d.%d.%d/30\"\nipv6_prefix = \"3fff:%x:%x::/48\"\n"+
		"ea_length = 8\n", i>>14, i>>6&255, i&63*4, i>>16, i&0xffff)
}

func translatingDomain(i int) string {
	return fmt.Sprintf("[[domain]]\nname = \"home%d\"\nmode = \"map-t\"\ndmr = \"2001:db8:fffe:%[1]x::/64\"\n", i)
}

// BenchmarkCommands times every command and route of a lone relay, at a usual size and at ten times that.
func BenchmarkCommands(b *testing.B) {
	for _, scale := range []int{1, 10} {
		b.Run(fmt.Sprint(100_000*scale, "-bindings"), func(b *testing.B) { timeBindings(b, 100_000*scale) })
		b.Run(fmt.Sprint(1000*scale, "-domains"), func(b *testing.B) {
			timeConfig(b, lines(1000*scale, func(i int) string { return translatingDomain(i) + manyRule(i) }))
		})
		b.Run(fmt.Sprint(10_000*scale, "-rules"), func(b *testing.B) {
			timeReplay(timeConfig(b, translatingDomain(0)+lines(10_000*scale, manyRule)), 200_000*scale)
		})
	}
}

func timeBindings(b *testing.B, n int) {
	r := newTimedRelay(b, "10ms", lwDomain)
	r.write("first.csv", "%s", bindingRows(n, 0))
	r.write("next.csv", "%s", bindingRows(n, 1))
	const first = "$S binding import $TO --domain lw first.csv"
	r.measure("import/socket", r.bySocket(), first)
	r.mustCLI("binding import --domain lw first.csv") // in case that was not picked

	// Each row of the report has a time of its own.
	time.Sleep(2 * time.Second)
	then := time.Now().Add(-time.Second).UTC()
	port := func(i int) string { return fmt.Sprintf("100.64.%d.%d:%d", i*10>>14, i*10>>6&255, i*10&63<<10|i%999+1) }
	r.write("report.csv", "time,ip,port\n%s", lines(n/10, func(i int) string {
		at := then.Add(time.Duration(i) * time.Microsecond).Format(time.RFC3339Nano)
		return at + "," + strings.Replace(port(i), ":", ",", 1) + "\n"
	}))
	r.write("ports", "%s", lines(n/100, func(i int) string { return port(i) + "\n" }))
	r.both(
		"import-again", first,
		"list", "$S binding list $TO",
		"list-csv", "$S binding list $TO --csv",
		"list-json", "$S binding list $TO --json",
		"lookup-report", "$S lookup $TO --csv report.csv",
		"lookup-lines", "$S lookup $TO - <ports",
		"lookup-prefix", "$S lookup $TO 2001:db8:1::/56",
		"lookup-all", "get /v1/lookup?query=::/0",
		"limit", "$S limit $TO --rate 1M - <ports",
		"limits", "$S limit $TO",
		"block", "$S block $TO 100.64.0.1:80; $S block $TO; $S block $TO --undo 100.64.0.1:80",
		"add", "$S binding add $TO --domain lw 192.0.2.7 2001:db8::7; $S binding del $TO --domain lw 192.0.2.7",
		"replace", "$S binding import $TO --domain lw --replace next.csv; "+first+" --replace",
	)
	r.measure("restconf/gateway", byGateway,
		"get /restconf/data/ietf-softwire-br:br-instances/binding/bind-instance=lw/binding-table")
	timeTheRest(r)
}

func timeConfig(b *testing.B, domains string) timedRelay {
	r := newTimedRelay(b, "10ms", domains)
	r.measure("check", "true", "$S check --config "+r.configPath())
	timeTheRest(r)
	return r
}

func timeTheRest(r timedRelay) {
	const edit = `sed -i -e '0,/^tcp_mss/{/^tcp_mss/d}' ` +
		`-e '0,/^mode.*/s//&\ntcp_mss = '$((1000 + $$ % 400))/ relay0.toml; `
	r.both(
		"reload", edit+"$S reload $TO",
		"dry-run", edit+"$S reload $TO --dry-run",
		"status", "$S status $TO",
		"metrics", "get /metrics",
		"routes", "for route in healthz v1/domains v1/floods; do get /$route; done",
		"top", "$S top $TO --seconds 1; $S top $TO --ports --seconds 1",
		"trace", "get '/v1/trace?seconds=1'",
		"flowspec", "$S flowspec $TO",
		"drain", "$S drain $TO; $S drain $TO --undo",
		"history", "$S fleet history $TO; $S fleet show $TO",
	)
}

func timeReplay(r timedRelay, frames int) {
	out, err := capture.Create(r.path("in.pcap"))
	r.check(err)
	link := craft.Link{Dst: [6]byte{2, 0, 0, 0, 4, 1}, Src: [6]byte{2, 0, 0, 0, 4, 2}}
	var flows [4096][]byte
	for i := range flows {
		flows[i] = link.Frame(craft.Between(server4, fmt.Sprintf("10.0.%d.%d", i>>8, i&255)).UDP(80, 1024+i, nil))
	}
	for i := range frames {
		out.Write(time.UnixMicro(int64(i)), flows[i%len(flows)])
	}
	r.check(out.Close())
	r.write("small.toml", "%s", strings.Split(r.sh("cat relay0.toml"), manyRule(1024))[0])
	r.measure("replay", "true", "$S replay --config small.toml --internet-in in.pcap --access-out out.pcap")
}

// BenchmarkSleeps counts how often the control plane puts a polling worker to sleep.
func BenchmarkSleeps(b *testing.B) {
	r := newTimedRelay(b, "0s", lwDomain+translatingDomain(0)+lines(5000, manyRule))
	r.write("rows.csv", "%s", bindingRows(200_000, 0))
	sleeps := func() (n float64) {
		const worker = `for t in /proc/%d/task/*; do echo $(cut -d' ' -f1 $t/schedstat) ` +
			`$(sed -n 's/^voluntary_ctxt_switches://p' $t/status); done | sort -n | tail -1 | cut -d' ' -f2`
		_, _ = fmt.Sscan(r.sh(worker, r.cmd.Process.Pid), &n)
		return n
	}
	time.Sleep(2 * time.Second) // so that the worker is the thread that has run longest
	b.ReportMetric(0, "ns/op")
	for _, step := range [][2]string{
		{"import", "$S binding import $TO --domain lw rows.csv"},
		{"reloads", "for i in $(seq 30); do sed -i \"/^tcp_mss/d; /^dmr/a tcp_mss = $((1000 + i))\" relay0.toml; " +
			"$S reload $TO; done"},
		{"backups", "for i in $(seq 30); do $S binding list $TO --csv; done"},
	} {
		collections, bytes := r.heap()
		before := sleeps()
		r.sh("S=%s; %s; { %s; } >/dev/null", r.binary, r.bySocket(), step[1])
		b.ReportMetric(sleeps()-before, "sleeps/"+step[0])
		collectionsAfter, bytesAfter := r.heap()
		b.ReportMetric(collectionsAfter-collections, "collections/"+step[0])
		b.ReportMetric((bytesAfter-bytes)/1e6, "MB/"+step[0])
	}
}

// BenchmarkIdle shows how much garbage an idle relay makes in two minutes, with 10,000 overrides and a scrape every
// 15 seconds. It collects at 64 MB.
func BenchmarkIdle(b *testing.B) {
	r := newTimedRelay(b, "10ms", translatingDomain(0)+lines(1000, manyRule))
	r.write("homes", "%s", lines(10_000, func(i int) string {
		return fmt.Sprintf("3fff:0:%x:%x00::/56\n", i>>8, i&255)
	}))
	r.mustCLI("block --for 1h - <homes")
	time.Sleep(5 * time.Second)
	r.measure("scrapes", r.bySocket(), "for i in $(seq 8); do sleep 14.5; get /metrics; done")
}
