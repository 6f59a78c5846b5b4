package limitlist

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"softwired/internal/api"
	"softwired/internal/textfile"
)

// A journal is the file limits.jsonl. Each line is one Change as JSON. A last line with no end is one that was cut
// short, and never acknowledged. The file is written anew when most of it is out of date.
type journal struct {
	path     string
	size     int64 // of its whole lines
	entries  int   // in those
	isBehind bool  // it lacks a change that is in force
}

func (j *journal) read(dir string, take func(*Change)) error {
	j.path = filepath.Join(dir, "limits.jsonl")
	text, err := os.ReadFile(j.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return textfile.Explain(j.path, err)
	}
	text = text[:bytes.LastIndexByte(text, '\n')+1]
	j.size = int64(len(text))
	number := 0
	for line := range bytes.Lines(text) {
		number++
		var c Change
		err := json.Unmarshal(line, &c)
		if slices.ContainsFunc(c.Add, func(l api.Limit) bool { return !l.Subscriber.IsValid() }) {
			err = errors.New("an entry names no subscriber")
		}
		if err != nil {
			return fmt.Errorf("%s: line %d: %w; remove that line, or move the file away to limit nobody",
				j.path, number, err)
		}
		j.entries += len(c.Remove) + len(c.Add)
		take(&c)
	}
	return nil
}

// write stores a change to a list that has so many entries, which all returns.
func (j *journal) write(c *Change, entries int, all func() []api.Limit) error {
	const spare = 1000
	mustRewrite := j.size == 0 || j.isBehind
	if mustRewrite || j.entries > 3*entries+spare {
		if err := j.rewrite(all()); err != nil && mustRewrite {
			return err
		}
	}
	err := j.append(c)
	if errors.Is(err, fs.ErrNotExist) && j.rewrite(all()) == nil {
		return j.append(c)
	}
	return err
}

func lineOf(c *Change) []byte {
	line, _ := json.Marshal(c) // numbers and text cannot fail
	return append(line, '\n')
}

func (j *journal) rewrite(all []api.Limit) error {
	var text []byte
	for i := range all {
		text = append(text, lineOf(&Change{Add: all[i : i+1]})...)
	}
	if err := textfile.Replace(j.path, text); err != nil {
		return err
	}
	*j = journal{path: j.path, size: int64(len(text)), entries: len(all)}
	return nil
}

func (j *journal) append(c *Change) error {
	file, err := os.OpenFile(j.path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	line := lineOf(c)
	_, err = file.WriteAt(line, j.size)
	if err = cmp.Or(err, file.Sync()); err != nil {
		_ = file.Truncate(j.size) // or the next line is written over it
		return err
	}
	j.size += int64(len(line))
	j.entries += len(c.Remove) + len(c.Add)
	return nil
}
