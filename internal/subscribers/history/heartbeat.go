package history

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"time"
)

// A heartbeat is how far the last boot has come since history.db was written. It is the file history.alive: these
// four numbers and their CRC-32. That is written in place many times a second and never synced, so it outlasts a killed
// relay at no cost, and needs no room on the disk. Without it, the history only knows less.
type heartbeat struct {
	Save         int64 // of history.db, which it goes on from
	StoreWritten int64
	Uptime       time.Duration
	SpanEnd      int64
}

func heartbeatPath(dir string) string { return filepath.Join(dir, "history.alive") }

func (h *History) beat() {
	if h.alive == nil || h.isDirty {
		return
	}
	b := heartbeat{Save: h.save, StoreWritten: h.store.Written(), Uptime: h.current.Last().To}
	if spans := h.confirmedSpans(h.current); len(spans) > 0 {
		b.SpanEnd = spans[len(spans)-1].To
	}
	data, _ := binary.Append(nil, be, b) // numbers cannot fail
	_, _ = h.alive.WriteAt(be.AppendUint32(data, crc32.ChecksumIEEE(data)), 0)
}

// resume takes in the heartbeat, if it belongs with the file.
func (h *History) resume(dir string) {
	var b heartbeat
	data, _ := os.ReadFile(heartbeatPath(dir))
	n, err := binary.Decode(data, be, &b)
	isWhole := err == nil && len(data) == n+crc32.Size && be.Uint32(data[n:]) == crc32.ChecksumIEEE(data[:n])
	if !isWhole || b.Save != h.save || len(h.boots) == 0 {
		return
	}
	last := h.boots[len(h.boots)-1]
	h.storeWritten = max(h.storeWritten, b.StoreWritten)
	last.Last().To = max(last.Last().To, b.Uptime)
	if n := len(last.Spans); n > 0 {
		last.Spans[n-1].To = max(last.Spans[n-1].To, b.SpanEnd)
	}
}
