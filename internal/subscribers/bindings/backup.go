package bindings

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"softwired/internal/config/bindingfile"
	"softwired/internal/sys/textfile"
)

// WriteCSV writes a backup of the records that list adds. Most rows take no memory, since a relay writes millions.
func WriteCSV(to io.Writer, list func(add func(*Record) error) error) error {
	out := bufio.NewWriterSize(to, 1<<16)
	_, _ = out.WriteString(strings.Join(bindingfile.Header[:], ",") + "\n") // an error stays
	var row []byte
	var domain, customer textCell
	err := list(func(r *Record) error {
		row = append(netip.AddrFrom4(r.IPv4).AppendTo(row[:0]), ',')
		row = append(strconv.AppendUint(row, uint64(r.PSID), 10), ',')
		row = append(strconv.AppendUint(row, uint64(r.PSIDLength), 10), ',')
		row = append(netip.AddrFrom16(r.IPv6).AppendTo(row), ',')
		if r.BRAddress != [16]byte{} {
			row = netip.AddrFrom16(r.BRAddress).AppendTo(row)
		}
		row = append(domain.appendTo(append(row, ','), r.Domain), ',')
		row = append(append(row, r.Source.String()...), ',')
		if r.Expires != 0 {
			row = time.Unix(r.Expires, 0).UTC().AppendFormat(row, time.RFC3339)
		}
		row = append(row, ',')
		if r.Client != (Client{}) {
			row = fmt.Appendf(row, clientFormat, r.Client.Hardware, r.Client.ID)
		}
		row = append(customer.appendTo(append(row, ','), r.Customer), '\n')
		_, err := out.Write(row)
		return err
	})
	if err != nil {
		return err
	}
	return out.Flush()
}

// A textCell quotes text, and remembers the last.
type textCell struct {
	text   string
	quoted bytes.Buffer
	writer *csv.Writer
}

func (c *textCell) appendTo(row []byte, text string) []byte {
	if text == "" {
		return row
	}
	if c.writer == nil {
		c.writer = csv.NewWriter(&c.quoted)
	}
	if text != c.text {
		c.text = text
		c.quoted.Reset()
		_ = c.writer.Write([]string{textfile.Escape(text)}) // a buffer takes all
		c.writer.Flush()
	}
	return append(row, c.quoted.Bytes()[:c.quoted.Len()-1]...)
}
