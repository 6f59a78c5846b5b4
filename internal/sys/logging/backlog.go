package logging

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	// chunkSize is what a pipe takes whole or not at all, so a kill never leaves half a line in one.
	chunkSize = 4096
	// usualBacklog is how much may wait before ordinary lines are left out, and audit lines go to the spool.
	usualBacklog = 1 << 20
	// maxInMemory bounds the audit lines that wait when there is no spool, or it has no room.
	maxInMemory = 32 << 20
	// catchUpTimeout is how long the output may take to catch up before nobody waits for it any more.
	catchUpTimeout = 500 * time.Millisecond
	// retryEvery is how often an output that fails, as on a full disk, is tried again.
	retryEvery = 250 * time.Millisecond
)

// A backlog is the lines that the output has yet to take: first those in the spool, then those in memory.
// Only its own goroutine writes to the output, so a reader that stops holds up nothing else.
type backlog struct {
	out io.Writer

	mu      sync.Mutex
	changed sync.Cond
	memory  bytes.Buffer
	spool   *spool
	writing bool // the goroutine is running
	behind  bool // the output was given up on, and has not caught up since

	failure              error // of the last write
	lostLines, lostAudit int
	reportLoss           func(lines, audit int)
}

func newBacklog(out io.Writer) *backlog {
	b := &backlog{out: out, spool: &spool{}}
	b.changed.L = &b.mu
	return b
}

func (b *backlog) size() int64 { return b.spool.size() + int64(b.memory.Len()) }

func (b *backlog) addOrdinary(line []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	// Audit lines can fill usualBacklog while the output keeps up, and must not crowd out a warning then.
	if b.behind && b.size() > usualBacklog || b.memory.Len() > maxInMemory {
		b.lostLines++
		return
	}
	b.memory.Write(line)
	b.behind = b.behind || b.memory.Len() > 2*usualBacklog
	b.startWriting()
}

func (b *backlog) addAudit(line []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	before := b.memory.Len()
	if before > maxInMemory {
		b.lostAudit++
		return
	}
	b.memory.Write(line)
	if b.memory.Len()/usualBacklog > before/usualBacklog {
		_ = b.secure() // the lines stay in memory, and sync reports it
	}
}

// sync returns once every line so far is written, or is in the spool. It waits for no longer than patience.
func (b *backlog) sync() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.secure()
}

// secure is sync with the lock held.
func (b *backlog) secure() error {
	b.startWriting()
	if !b.behind && !b.waitUntilEmpty(catchUpTimeout) {
		b.behind = true
	}
	if b.memory.Len() == 0 {
		return nil
	}
	if err := b.spool.add(b.memory.Bytes()); err != nil {
		return fmt.Errorf("the log's lines wait in memory: %w", err)
	}
	b.memory.Reset()
	return nil
}

func (b *backlog) waitUntilEmpty(longest time.Duration) bool {
	late := false
	timer := time.AfterFunc(longest, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		late = true
		b.changed.Broadcast()
	})
	defer timer.Stop()
	for b.size() > 0 && !late && b.failure == nil {
		b.changed.Wait()
	}
	return b.size() == 0
}

func (b *backlog) startWriting() {
	if !b.writing && b.size() > 0 {
		b.writing = true
		go b.writeAll()
	}
}

func (b *backlog) writeAll() {
	buffer := make([]byte, chunkSize)
	b.mu.Lock()
	for b.size() > 0 {
		from := b.spool
		chunk := b.peek(buffer)
		b.mu.Unlock()
		written, err := b.out.Write(chunk)
		if isClosed(err) {
			written = len(chunk) // it has no reader to tell
			err = nil
		}
		b.mu.Lock()
		if b.spool == from { // or else older lines were put in front, and this chunk is written again after them
			b.skip(written)
		}
		b.failure = err
		if err != nil {
			b.behind = true
			b.changed.Broadcast()
			b.mu.Unlock()
			time.Sleep(retryEvery)
			b.mu.Lock()
		}
	}
	lines, audit := b.lostLines, b.lostAudit
	b.lostLines, b.lostAudit = 0, 0
	b.writing = false
	b.behind = false
	b.changed.Broadcast()
	b.mu.Unlock()
	if lines+audit > 0 {
		b.reportLoss(lines, audit)
	}
}

func isClosed(err error) bool {
	closed := []error{syscall.EPIPE, syscall.EBADF, syscall.ECONNRESET, fs.ErrClosed, io.ErrClosedPipe}
	return slices.ContainsFunc(closed, func(known error) bool { return errors.Is(err, known) })
}

// peek copies the oldest bytes to buffer. It ends them at the end of a line, if they have one.
func (b *backlog) peek(buffer []byte) []byte {
	chunk := b.spool.peek(buffer)
	if len(chunk) == 0 {
		chunk = buffer[:copy(buffer, b.memory.Bytes())]
	}
	if end := bytes.LastIndexByte(chunk, '\n'); end >= 0 {
		return chunk[:end+1]
	}
	return chunk
}

// skip forgets the oldest n bytes. They may have moved from memory to the spool since they were peeked at.
func (b *backlog) skip(n int) {
	if b.spool.size() > 0 {
		b.spool.skip(n)
	} else {
		b.memory.Next(n)
	}
}
