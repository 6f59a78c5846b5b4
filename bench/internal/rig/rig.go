//go:build linux

package rig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"softwired/bench/internal/load"
	"softwired/bench/internal/memif"
	"softwired/bench/internal/ports"
	"softwired/internal/api"
	"softwired/internal/mgmt"
	"softwired/internal/sys/hugepages"
	"softwired/internal/sys/wait"
	"softwired/lcore"
	"softwired/pktio"
)

// A rig is a generator on one core, and a forwarder on another.
type rig struct {
	ctx                          context.Context
	binary, dir                  string
	generatorCore, forwarderCore int
	allCores                     unix.CPUSet
	span                         time.Duration // of one measurement
	rounds                       int
	copies                       bool  // the forwarder's driver copies frames, rather than lend its own buffers
	cores                        []int // that this process was allowed at the start
}

// lendingFlag is the EAL argument without which DPDK cannot share its buffers.
const lendingFlag = "--single-file-segments"

func (r *rig) device(id int) string {
	const pattern = "net_memif%d,role=client,id=%[1]d,socket=%s,socket-abstract=no,rsize=%d"
	spec := fmt.Sprintf(pattern, id, r.memifSocket(), memif.RingLog2)
	if r.copies {
		return spec
	}
	return spec + ",zero-copy=yes"
}

func (r *rig) memifSocket() string      { return filepath.Join(r.dir, "memif.sock") }
func (r *rig) managementSocket() string { return filepath.Join(r.dir, "relay.sock") }

// claim takes the cores and huge pages that the rig needs, until release is called.
func (r *rig) claim() (release func(), err error) {
	const setting, needMB = "/proc/sys/vm/nr_hugepages", 512
	cores := lcore.Cores()
	if len(cores) < 2 || os.Geteuid() != 0 {
		return nil, errors.New("the rig needs root and two idle cores; use make bench, which calls sudo")
	}
	r.cores = cores
	r.generatorCore = cores[len(cores)-2]
	r.forwarderCore = cores[len(cores)-1]
	for _, core := range cores {
		r.allCores.Set(core)
	}
	if err := lcore.Confine([]int{r.generatorCore}); err != nil {
		return nil, err
	}
	before, err := os.ReadFile(setting)
	if err == nil && hugepages.FreeMB("/sys") < needMB {
		err = os.WriteFile(setting, []byte(strconv.Itoa(hugepages.Setting("/sys", needMB))), 0)
	}
	return func() { _ = os.WriteFile(setting, before, 0) }, err
}

// A forwarder is a running relay or wire, with the generator plugged in.
type forwarder struct {
	ports   *ports.Ports
	tester  *load.Tester
	traffic *load.Traffic
	check   func(cameAt pktio.Port, frame []byte) error
	err     error // the first wrong frame
	cmd     *exec.Cmd
	log     tail
	client  *mgmt.Client
	startup time.Duration
}

// A tail keeps the end of a log.
type tail struct{ text []byte }

func (t *tail) Write(b []byte) (int, error) {
	t.text = append(t.text[:copy(t.text, t.text[max(len(t.text)-2000, 0):])], b...)
	return len(b), nil
}

func (t *tail) String() string { return string(t.text) }

// wire starts testpmd, which swaps each frame's MACs. No router does less, so that is the limit of the rig.
func (r *rig) wire(w *workload) (*forwarder, error) {
	anything := func(pktio.Port, []byte) error { return nil }
	return r.start(w, anything, "dpdk-testpmd", "--in-memory", "--no-pci", "--no-telemetry", lendingFlag, "--lcores",
		fmt.Sprintf("0@%d,1@%d", r.generatorCore, r.forwarderCore),
		"--vdev", r.device(0), "--vdev", r.device(1),
		"--", "--forward-mode=macswap", "--burst=64", "--total-num-mbufs=8192", "--stats-period=3600")
}

func (r *rig) relay(w *workload) (*forwarder, error) {
	return r.start(w, w.check, r.binary, "run", "--force", "--config", w.config.Path)
}

func (r *rig) start(
	w *workload,
	check func(pktio.Port, []byte) error,
	name string,
	args ...string,
) (*forwarder, error) {
	f := &forwarder{cmd: exec.CommandContext(r.ctx, name, args...), client: mgmt.NewClient(r.managementSocket())}
	f.check = check
	f.cmd.Stdout = &f.log
	f.cmd.Stderr = &f.log
	f.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	began := time.Now()
	ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
	defer cancel()
	var err error
	f.ports, err = ports.ServeMemif(ctx, r.memifSocket(), 2, func() error { return r.unconfined(f.cmd.Start) })
	if err == nil {
		f.ports.Queues[0].(*memif.Queues).IsBlind = true
		f.tester, err = load.Start(f.ports, w.config, []int{r.generatorCore})
	}
	if err == nil {
		f.traffic = f.tester.Replay(w.frames)
	}
	for err == nil && f.saturate(time.Millisecond).Received == 0 {
		err = ctx.Err()
	}
	if err != nil {
		f.kill()
		return nil, fmt.Errorf("%s forwards nothing: %w\n%s", name, err, &f.log)
	}
	f.startup = time.Since(began)
	f.saturate(200 * time.Millisecond) // warms the caches
	return f, nil
}

// run sends both ways.
func (f *forwarder) run(ctx context.Context, trial load.Trial) load.Result {
	trial.To = pktio.Internet | pktio.Access
	trial.Traffic = cmp.Or(trial.Traffic, f.traffic)
	trial.Check = f.check
	if trial.Timed {
		trial.Check = func(pktio.Port, []byte) error { return nil } // a wire does not make of a tag what a relay does
	}
	result, err := f.tester.Run(ctx, trial)
	if f.err == nil && !errors.Is(err, context.Canceled) {
		f.err = err
	}
	return result
}

func (f *forwarder) saturate(span time.Duration) load.Result { return f.pace(0, span) }

func (f *forwarder) pace(mpps float64, span time.Duration) load.Result {
	return f.run(context.Background(), load.Trial{Rate: mpps * 1e6, Duration: span})
}

// trickle sends light traffic, and leaves the generator's core to the relay's control plane, until stop is called.
func (f *forwarder) trickle() (stop func() load.Result) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan load.Result)
	go func() { done <- f.run(ctx, load.Trial{Duration: time.Hour, Naps: true}) }()
	return func() load.Result {
		cancel()
		return <-done
	}
}

// unconfined calls f where a process that it starts may use every core. Call it from the main thread.
func (r *rig) unconfined(f func() error) error {
	var own unix.CPUSet
	own.Set(r.generatorCore)
	if err := unix.SchedSetaffinity(0, &r.allCores); err != nil {
		return err
	}
	return errors.Join(f(), unix.SchedSetaffinity(0, &own))
}

func (f *forwarder) kill() { f.end(syscall.SIGKILL) }

func (f *forwarder) end(signal syscall.Signal) {
	if f.cmd.Process == nil {
		return
	}
	_ = f.cmd.Process.Signal(signal)
	_ = f.cmd.Wait()
	if f.tester != nil {
		f.tester.Close()
		f.ports.Close()
		f.tester = nil
	}
}

func (f *forwarder) call(method, path string, result any) error {
	return f.client.Call(context.Background(), method, path, nil, nil, result)
}

func (f *forwarder) status() (s api.Status, err error) {
	err = f.call("GET", "/v1/status", &s)
	return s, err
}

// memory returns a line of the process's status, in megabytes. Huge pages, which are DPDK's, are in none.
func (f *forwarder) memory(key string) (megabytes float64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", f.cmd.Process.Pid))
	_, rest, _ := strings.Cut(string(text), key+":")
	_, _ = fmt.Sscan(rest, &megabytes)
	return megabytes / 1024
}

// repeatInBackground calls each of the chores over and over, with a pause between, until the result is called.
// That returns their failures.
func repeatInBackground(pause time.Duration, chores ...func() error) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	for _, chore := range chores {
		go func() {
			var err error
			for err == nil && ctx.Err() == nil {
				err = chore()
				wait.Sleep(ctx, pause)
			}
			done <- err
		}()
	}
	return func() (err error) {
		cancel()
		for range chores {
			err = errors.Join(err, <-done)
		}
		return err
	}
}

// reload forces, since some workloads are of filters that drop everything.
func (f *forwarder) reload() error {
	how := url.Values{"force": {"true"}}
	return f.client.Call(context.Background(), "POST", "/v1/reload", how, nil, new(api.Reloaded))
}

// readAll reads an answer to its end.
func (f *forwarder) readAll(path string, query map[string][]string) error {
	body, err := f.client.Open(context.Background(), "GET", path, query, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(io.Discard, body)
	return err
}

func (f *forwarder) scrape() error { return f.readAll("/metrics", nil) }
