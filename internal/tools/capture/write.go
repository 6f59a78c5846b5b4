package capture

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"softwired/internal/sys/textfile"
)

// A Writer writes little-endian Ethernet pcap.
type Writer struct {
	file   *os.File
	buffer *bufio.Writer
	pcap   *pcapgo.Writer
	err    error
}

// CreateFile makes a file that only its owner can read, since packets are the subscribers' own.
func CreateFile(path string, overwrite bool) (*os.File, error) {
	const private = 0o600
	how := os.O_EXCL
	if overwrite {
		how = os.O_TRUNC
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|how, private)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s is there already; name another file, or add --overwrite", path)
	}
	if err != nil {
		return nil, textfile.Explain(path, err)
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		_ = file.Chmod(private) // a file of another user's is that user's to protect
	}
	return file, nil
}

// Create starts a capture.
func Create(path string) (*Writer, error) {
	file, err := CreateFile(path, true)
	if err != nil {
		return nil, err
	}
	w := &Writer{file: file, buffer: bufio.NewWriterSize(file, 1<<16)}
	w.pcap = pcapgo.NewWriter(w.buffer)
	w.err = w.pcap.WriteFileHeader(snapLength, layers.LinkTypeEthernet)
	return w, nil
}

// Write adds a frame. Close reports any error.
func (w *Writer) Write(at time.Time, frame []byte) {
	if at.IsZero() {
		at = time.Unix(0, 0) // or the library would put the present there
	}
	if w.err == nil {
		info := gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(frame), Length: len(frame)}
		w.err = w.pcap.WritePacket(info, frame)
	}
}

// Close finishes the capture.
func (w *Writer) Close() error {
	if err := cmp.Or(w.err, w.buffer.Flush(), w.file.Close()); err != nil {
		return textfile.Explain(w.file.Name(), err)
	}
	return nil
}
