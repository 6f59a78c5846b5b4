package sessions

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"softwired/internal/sys/textfile"
)

// A reader goes through the files.
type reader struct {
	collector
	times timeReader
	place // of the line in hand

	accounting accounting
}

func (f Files) read(into collector) error {
	paths, err := f.expand()
	if err != nil {
		return err
	}
	r := &reader{collector: into, times: timeReader{zone: f.Zone}}
	for _, path := range paths {
		r.place = place{file: &path}
		if err := r.readFile(path); err != nil {
			return err
		}
	}
	r.endAccounting()
	return nil
}

// Check returns an error if a file is not there.
func (f Files) Check() error {
	_, err := f.expand()
	return err
}

// expand adds the files of a folder, and the parts that Kea has moved out of a lease file, the oldest first.
func (f Files) expand() (paths []string, _ error) {
	for _, given := range f.Paths {
		for _, suffix := range []string{".completed", ".2", ".1"} {
			if _, err := os.Stat(given + suffix); err == nil {
				paths = append(paths, given+suffix)
			}
		}
		info, err := os.Stat(given)
		if err == nil && !info.IsDir() {
			paths = append(paths, given)
			continue
		}
		err = filepath.WalkDir(given+"/", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				paths = append(paths, path)
			}
			return err
		})
		if err != nil {
			return nil, textfile.Explain(given, err)
		}
	}
	isSeen := map[string]bool{}
	return slices.DeleteFunc(paths, func(path string) bool {
		defer func() { isSeen[path] = true }()
		return isSeen[path]
	}), nil
}

var (
	forensicLine  = regexp.MustCompile(`\A\d{4}-\d\d-\d\d [\d:]{8}.* (Prefix:|Address:|Administrator|HA partner)`)
	attributeLine = regexp.MustCompile(`\A.*\d\d:\d\d.*\r?\n\s+[\w-]+ = `)
)

func (r *reader) readFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return textfile.Explain(path, err)
	}
	defer file.Close()
	var plain io.Reader = file
	if strings.HasSuffix(path, ".gz") {
		if plain, err = gzip.NewReader(file); err != nil {
			return textfile.Explain(path, err)
		}
	}
	in := bufio.NewReaderSize(plain, 1<<20)
	start, _ := in.Peek(4096) // a failure comes again
	switch start = bytes.TrimLeft(start, "\ufeff\r\n"); {
	case len(start) == 0:
		_, err = in.WriteTo(io.Discard)
	case bytes.HasPrefix(start, []byte("address,duid,")):
		err = r.eachLine(in, new(leaseFile{reader: r}).line)
	case forensicLine.Match(start):
		err = r.eachLine(in, r.forensicLine)
	case attributeLine.Match(start):
		err = r.eachLine(in, new(detailFile{reader: r}).line)
	default:
		err = r.readTable(in)
	}
	if err != nil && r.line > 0 {
		return fmt.Errorf("%s: %w", r.place, err)
	} else if err != nil {
		return textfile.Explain(path, err)
	}
	return nil
}

// eachLine leaves out a last line that has no end, since a server may be writing it just now.
func (r *reader) eachLine(in *bufio.Reader, visit func(line []byte) error) error {
	for {
		line, err := in.ReadSlice('\n')
		r.line++
		if errors.Is(err, io.EOF) {
			return visit(nil)
		}
		if err == nil {
			err = visit(bytes.TrimRight(line, "\r\n"))
		}
		if err != nil {
			return err
		}
	}
}

func parsePrefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if err != nil {
		return p, fmt.Errorf("%.60q is no prefix, so the record could be anybody's; mend or remove it", text)
	}
	return p.Masked(), nil
}
