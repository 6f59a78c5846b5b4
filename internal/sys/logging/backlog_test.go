package logging

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"go.uber.org/zap"
)

// unread returns a log whose output takes nothing until it is read.
func unread(t *testing.T, spool string) (*Log, *bufio.Scanner) {
	reader, writer := io.Pipe()
	log, err := New(writer, "json", "info")
	if err != nil {
		t.Fatal(err)
	}
	if spool != "" {
		log.SpoolTo(spool)
	}
	return log, bufio.NewScanner(reader)
}

func audit(t *testing.T, log *Log, from, to int) {
	for n := from; n < to; n++ {
		log.Audit.Info("bound", zap.Int("n", n))
	}
	if err := log.Audit.Sync(); err != nil {
		t.Fatal(err)
	}
}

func expectAudit(t *testing.T, lines *bufio.Scanner, from, to int) {
	for n := from; n < to; n++ {
		if !lines.Scan() || !strings.HasSuffix(lines.Text(), fmt.Sprintf(`"n":%d}`, n)) {
			t.Fatalf("line %d is %q", n, lines.Text())
		}
	}
}

func TestAuditLinesWaitForAReaderThatHasStopped(t *testing.T) {
	const many = 50_000
	spool := filepath.Join(t.TempDir(), "state", "log.spool")
	log, lines := unread(t, spool)
	audit(t, log, 0, many)
	if !strings.Contains(log.Fault(), "waiting") {
		t.Errorf("the fault is %q", log.Fault())
	}
	expectAudit(t, lines, 0, many/2)
	audit(t, log, many, many+10)
	expectAudit(t, lines, many/2, many+10)

	log.backlog.mu.Lock()
	for log.backlog.writing {
		log.backlog.changed.Wait()
	}
	log.backlog.mu.Unlock()
	if _, err := os.Stat(spool); err == nil || log.Fault() != "" {
		t.Errorf("once it has caught up: %v, %q", err, log.Fault())
	}
}

func TestAuditLinesOutlastTheProcess(t *testing.T) {
	spool := filepath.Join(t.TempDir(), "log.spool")
	killed, _ := unread(t, spool)
	audit(t, killed, 0, 1000)
	next, lines := unread(t, spool)
	audit(t, next, 1000, 1001)
	expectAudit(t, lines, 0, 1001)
}

func TestWithNoRoomLossesAreCounted(t *testing.T) {
	const sent = 4000
	log, lines := unread(t, "/dev/null/no-folder/log.spool")
	padding := zap.String("padding", strings.Repeat("x", 10_000))
	for range sent {
		log.Audit.Info("bound", padding)
	}
	log.Warn("left out")
	if log.Audit.Sync() == nil || !strings.Contains(log.Fault(), "lost") {
		t.Errorf("Sync succeeded, or the fault is only %q", log.Fault())
	}
	got := 0
	for lines.Scan() && strings.Contains(lines.Text(), "bound") {
		got++
	}
	if want := fmt.Sprintf(`"lines":1,"audit_lines":%d}`, sent-got); !strings.HasSuffix(lines.Text(), want) {
		t.Errorf("after %d lines came %q", got, lines.Text())
	}
}

// A disk takes nothing while it is full.
type disk struct {
	io.Writer
	isFull atomic.Bool
}

func (d *disk) Write(b []byte) (int, error) {
	if d.isFull.Load() {
		return 0, syscall.ENOSPC
	}
	return d.Writer.Write(b)
}

func TestAuditLinesWaitForAFullDisk(t *testing.T) {
	reader, writer := io.Pipe()
	out := &disk{Writer: writer}
	out.isFull.Store(true)
	log, _ := New(out, "json", "info")
	log.SpoolTo(t.TempDir() + "/spool")
	audit(t, log, 0, 60)
	if fault := log.Fault(); !strings.Contains(fault, "no space left") {
		t.Error(fault)
	}
	out.isFull.Store(false)
	expectAudit(t, bufio.NewScanner(reader), 0, 60)
}
