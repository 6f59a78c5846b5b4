package capture

import (
	"bufio"
	"cmp"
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

// Create starts a capture.
func Create(path string) (*Writer, error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, textfile.Explain(path, err)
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
