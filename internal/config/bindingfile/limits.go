package bindingfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"

	"softwired/rules"
)

// MaxCount is how many bindings a relay takes from its config, and again at run time.
const MaxCount = 16_000_000

var errTooMany = fmt.Errorf("there are more than %d bindings; spread them over more relays", MaxCount)

// Reserve counts a file's rows, to refuse too many before they are in memory, and to make room at once.
func Reserve(list []rules.Binding, file *os.File, most int) ([]rules.Binding, error) {
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return list, err
	}
	// A row has an IPv4 address, and so a dot before its end. That holds in every encoding.
	const marks, titles = ".\n", 100
	seen := 0
	block := make([]byte, 1<<16)
	for {
		n, err := file.Read(block)
		for rest := block[:n]; ; seen++ {
			at := bytes.IndexByte(rest, marks[seen%2])
			if at < 0 {
				break
			}
			rest = rest[at+1:]
		}
		if len(list)+seen/2 > most+titles {
			return nil, errTooMany
		}
		if err != nil {
			_, err = file.Seek(0, io.SeekStart)
			return slices.Grow(list, seen/2+1), err
		}
	}
}
