// Package logging makes the logs of the commands that keep running. Whoever reads the log may stop
// reading, and that never holds up whoever writes it.
package logging

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"
)

// Each message may appear this often in this time. Further ones are left out.
const (
	repeats = 10
	window  = 10 * time.Second
)

// A Log leaves out lines that repeat too often. Its Audit leaves out none, at any level. Once Audit.Sync
// has returned nil, the audit lines so far have been written, or are in the file that SpoolTo names.
type Log struct {
	*zap.Logger
	Audit *zap.Logger

	backlog *backlog
	recent  *recent
}

// New returns a log.
func New(w io.Writer, format, level string) (*Log, error) {
	least, err := zapcore.ParseLevel(level)
	if err != nil || least > zapcore.ErrorLevel {
		return nil, fmt.Errorf("there is no --log-level %q; use debug, info, warn or error", level)
	}
	keys := zap.NewProductionEncoderConfig()
	keys.TimeKey = "time"
	keys.EncodeTime = newTimeEncoder()
	var encoder zapcore.Encoder
	switch format {
	case "text":
		encoder = zapcore.NewConsoleEncoder(keys)
	case "json":
		encoder = zapcore.NewJSONEncoder(keys)
	default:
		return nil, fmt.Errorf("there is no --log-format %q; use text or json", format)
	}
	waiting := newBacklog(ownDescriptor(w))
	kept := &recent{}
	addOrdinary := func(line []byte) {
		kept.add(line)
		waiting.addOrdinary(line)
	}
	core := zapcore.NewCore(encoder, sink{addOrdinary, waiting.sync}, least)
	audit := zapcore.NewCore(encoder, sink{waiting.addAudit, waiting.sync}, zapcore.InfoLevel)
	if least > zapcore.DebugLevel {
		core = zapcore.NewSamplerWithOptions(core, window, repeats, 0)
	}
	log := &Log{Logger: zap.New(core), Audit: zap.New(audit).Named("audit"), backlog: waiting, recent: kept}
	waiting.reportLoss = func(lines, audit int) {
		log.Error("standard error was not read for so long that lines were left out",
			zap.Int("lines", lines), zap.Int("audit_lines", audit))
	}
	return log, nil
}

// newTimeEncoder returns one that spells each millisecond only once, since an import writes hundreds of lines in one.
func newTimeEncoder() zapcore.TimeEncoder {
	type spelling struct {
		milliseconds int64
		text         string
	}
	var last atomic.Pointer[spelling]
	return func(t time.Time, to zapcore.PrimitiveArrayEncoder) {
		s := last.Load()
		if s == nil || s.milliseconds != t.UnixMilli() {
			s = &spelling{t.UnixMilli(), t.Format("2006-01-02T15:04:05.000Z07:00")}
			last.Store(s)
		}
		to.AppendString(s.text)
	}
}

// ownDescriptor duplicates a file. DPDK's start points standard error elsewhere for a moment, and
// the lines that were written then would be lost.
func ownDescriptor(w io.Writer) io.Writer {
	file, isFile := w.(*os.File)
	if !isFile {
		return w
	}
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return w
	}
	return os.NewFile(uintptr(fd), file.Name())
}

// A sink is one kind of line's way into the backlog.
type sink struct {
	add  func([]byte)
	sync func() error
}

func (s sink) Write(line []byte) (int, error) {
	s.add(line)
	return len(line), nil
}

func (s sink) Sync() error { return s.sync() }

// SpoolTo names the file in which lines wait while the output takes none. Lines that an earlier process
// left there are written first. Call it at most once.
func (l *Log) SpoolTo(path string) {
	b := l.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if found := openSpool(path); found.size() > 0 {
		b.spool = found
		b.startWriting()
	} else {
		b.spool.path = path
	}
}

// Fault says what is wrong with the output, or is empty.
func (l *Log) Fault() string {
	b := l.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.lostAudit > 0:
		return "standard error is not being read, and audit lines are being lost; check what reads it, and the disk"
	case b.failure != nil:
		return fmt.Sprintf("the log cannot be written (%v), so its lines are waiting; free some space where it goes",
			b.failure)
	case b.behind:
		return "standard error is not being read fast enough, so the log's lines are waiting; check what reads it"
	}
	return ""
}
