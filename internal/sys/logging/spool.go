package logging

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
)

const (
	// headerSize is that of the number with which a spool starts: the offset of its first unwritten byte.
	headerSize = 8
	// maxSpooled has room for the lines of about five million bindings, and leaves the disk to the store.
	maxSpooled = 1 << 30
)

// A spool is a file of log lines that the output has not taken yet. It exists only while there are some.
// A spool with no path takes nothing.
type spool struct {
	path       string
	file       *os.File
	start, end int64
}

// openSpool takes over any lines that an earlier process left.
func openSpool(path string) *spool {
	s := &spool{path: path}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return s
	}
	s.file = file
	var header [headerSize]byte
	info, err := file.Stat()
	if _, errHeader := file.ReadAt(header[:], 0); err == nil && errHeader == nil {
		s.start = max(int64(binary.BigEndian.Uint64(header[:])), headerSize)
		s.end = info.Size()
	}
	if s.size() <= 0 {
		s.remove()
	}
	return s
}

func (s *spool) size() int64 { return s.end - s.start }

// add appends all of the lines, or none.
func (s *spool) add(lines []byte) error {
	if s.path == "" || s.end > maxSpooled {
		return errors.New("the spool has no room")
	}
	if s.file == nil {
		if err := s.create(); err != nil {
			return err
		}
	}
	_, err := s.file.WriteAt(lines, s.end)
	if err == nil {
		err = s.file.Sync()
	}
	if err != nil {
		_ = s.file.Truncate(s.end)
		return err
	}
	s.end += int64(len(lines))
	return nil
}

func (s *spool) create() error {
	if err := os.MkdirAll(filepath.Dir(s.path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(s.path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	s.file = file
	s.start, s.end = headerSize, headerSize
	return nil
}

// peek reads the oldest bytes into buffer. A file that cannot be read is given up, with a line that says so.
func (s *spool) peek(buffer []byte) []byte {
	if s.size() == 0 {
		return nil
	}
	n, _ := s.file.ReadAt(buffer[:min(int64(len(buffer)), s.size())], s.start)
	if n == 0 {
		n = copy(buffer, "the rest of "+s.path+" cannot be read, so its lines are lost\n")
		s.end = s.start + int64(n)
	}
	return buffer[:n]
}

func (s *spool) skip(n int) {
	s.start += int64(n)
	if s.size() <= 0 {
		s.remove()
		return
	}
	// If this fails, the next process only repeats some lines.
	_, _ = s.file.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(s.start)), 0)
}

func (s *spool) remove() {
	s.file.Close()
	_ = os.Remove(s.path)
	*s = spool{path: s.path}
}
