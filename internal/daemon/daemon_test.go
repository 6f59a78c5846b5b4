//go:build linux && cgo

package daemon

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/change"
	"softwired/internal/mgmt"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/running"
)

// A process can start DPDK only once, so each relay is this test's own program, run again with a config here.
const configVariable = "SOFTWIRED_TEST_CONFIG"

func TestMain(m *testing.M) {
	path := os.Getenv(configVariable)
	if path == "" {
		m.Run()
		return
	}
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	log, _ := logging.New(os.Stderr, "json", "info")
	from, err := change.Load(path, false)
	if err == nil {
		err = Run(ctx, from, "test", log, hangup)
	}
	_ = log.Sync()
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// A process is a relay on null devices, whose standard error is a pipe that nobody reads until it has ended.
type process struct {
	*testing.T
	cmd    *exec.Cmd
	client *mgmt.Client
	stderr *os.File
}

const settings = "[dpdk]\neal_args = [\"--no-huge\"]\nidle_sleep = \"1ms\"\n"

func start(t *testing.T, dir string) *process {
	path := filepath.Join(dir, "relay.toml")
	reader, writer, err := os.Pipe()
	if err == nil {
		err = os.WriteFile(path, []byte(settings+running.Config), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	p := &process{T: t, cmd: exec.Command(os.Args[0]), stderr: reader}
	p.client = mgmt.NewClient(filepath.Join(dir, "relay.sock"))
	p.cmd.Env = append(os.Environ(), configVariable+"="+path)
	p.cmd.Stdout = os.Stdout
	p.cmd.Stderr = writer
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = p.cmd.Process.Kill()
		_ = p.cmd.Wait()
	})
	running.Await(t, "the relay", func() bool {
		return p.client.Call(t.Context(), "GET", "/healthz", nil, nil, new(any)) == nil
	})
	return p
}

// shortDir keeps the socket's path within the kernel's limit.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "relay")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func call[T any](p *process, method, path string, query url.Values, body io.Reader) (answer T) {
	p.Helper()
	ctx, cancel := context.WithTimeout(p.Context(), time.Minute)
	defer cancel()
	if err := p.client.Call(ctx, method, path, query, body, &answer); err != nil {
		p.Fatalf("%s %s: %v", method, path, err)
	}
	return answer
}

func (p *process) status() api.Status { return call[api.Status](p, "GET", "/v1/status", nil, nil) }

var intoLW = url.Values{"domain": {"lw"}}

func (p *process) importRows(n int) {
	rows := bytes.NewBufferString("ipv4,ipv6\n")
	for i := range n {
		fmt.Fprintf(rows, "100.64.%d.%d,3fff::%x\n", i>>8, i&255, i+1)
	}
	if got := call[api.Imported](p, "POST", "/v1/bindings/import", intoLW, rows); got.Added != n {
		p.Fatalf("imported %+v", got)
	}
}

// stop sends SIGTERM, after which the relay must end well, and by itself.
func (p *process) stop() {
	p.Helper()
	defer time.AfterFunc(time.Minute, func() { _ = p.cmd.Process.Kill() }).Stop()
	_ = p.cmd.Process.Signal(syscall.SIGTERM)
	if err := p.cmd.Wait(); err != nil {
		p.Errorf("after SIGTERM: %v", err)
	}
}

func TestAnImportThatNeverEndsHoldsUpNothing(t *testing.T) {
	p := start(t, shortDir(t))
	body, rows := io.Pipe()
	defer rows.Close()
	go func() { _ = p.client.Call(t.Context(), "POST", "/v1/bindings/import", intoLW, body, new(any)) }()
	// More than a socket holds, so that the relay must have begun to read.
	_, _ = io.WriteString(rows, "ipv4,ipv6\n"+strings.Repeat("100.64.9.9,3fff::9\n", 100_000))
	go func() {
		for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) {
			_, err = io.WriteString(rows, "100.64.9.9,3fff::9\n")
		}
	}()

	call[api.Reloaded](p, "GET", "/v1/reload", nil, nil)
	call[api.Reloaded](p, "POST", "/v1/reload", nil, nil)
	p.importRows(3)
	_ = p.cmd.Process.Signal(syscall.SIGHUP)
	running.Await(t, "the reload", func() bool { return p.status().Reloads.Succeeded == 2 })
	p.stop()
}

func TestAConfigThatCannotBeReadToItsEndDoesNotHoldUpAStop(t *testing.T) {
	dir := shortDir(t)
	p := start(t, dir)
	path := filepath.Join(dir, "relay.toml")
	if err := os.Remove(path); err != nil || syscall.Mkfifo(path, 0o600) != nil {
		t.Fatal("cannot make a FIFO:", err)
	}
	_ = p.cmd.Process.Signal(syscall.SIGHUP)
	fifo, err := os.OpenFile(path, os.O_WRONLY, 0) // it returns once the relay has opened its end
	if err != nil {
		t.Fatal(err)
	}
	defer fifo.Close()
	p.stop()
}

func TestALogThatNobodyReadsHoldsUpNothingAndLosesNoAuditLine(t *testing.T) {
	const rows = 2000
	dir := shortDir(t)
	bound := 0
	for _, end := range []func(*process){(*process).stop, func(p *process) { _ = p.cmd.Process.Kill() }} {
		p := start(t, dir)
		if bound == 0 {
			p.importRows(rows)
		}
		call[[]api.Holder](p, "GET", "/v1/lookup", url.Values{"query": {"100.64.0.1"}}, nil)
		call[api.Override](p, "POST", "/v1/blocks", url.Values{"subscriber": {"100.64.0.1"}}, nil)
		call[api.Reloaded](p, "POST", "/v1/reload", nil, nil)
		if s := p.status(); !s.Healthy || !strings.Contains(fmt.Sprint(s.Warnings), "standard error is not") {
			t.Errorf("problems %q, warnings %q", s.Problems, s.Warnings)
		}
		end(p)
		_ = p.cmd.Wait()
		text, _ := io.ReadAll(p.stderr)
		bound += bytes.Count(text, []byte(`"bound"`))
	}
	if bound == 0 || bound >= rows {
		t.Fatalf("the two pipes took %d lines, so they were not full", bound)
	}

	p := start(t, dir)
	text := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(p.stderr)
		text <- all
	}()
	running.Await(t, "the spool to empty", func() bool {
		_, err := os.Stat(filepath.Join(dir, "state/log.spool"))
		return err != nil
	})
	p.stop()
	bound += bytes.Count(<-text, []byte(`"bound"`))
	if bound != rows {
		t.Errorf("%d bindings have %d audit lines", rows, bound)
	}
}
