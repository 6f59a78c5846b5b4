package state

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"softwired/internal/api"
	"softwired/internal/store/boltfile"
)

// oldFiles are those in which releases before 0.3.0 kept their state, and how each becomes changes. A file that
// is read by way of another comes after it, and so outlasts it if the relay is killed while it removes them.
var oldFiles = []struct {
	name string
	read func(dir string, text []byte, into Changes) error
}{
	{"blocks.json", readBlocks},
	{"limits.jsonl", readLimits},
	{"shared.json", readShared},
	{"shared.revision.json", nil},
	{"shared.json.next", nil},
	{"unconfirmed/trial.json", readTrial},
	{"unconfirmed", nil},
	{"drain.hold", func(_ string, _ []byte, into Changes) error {
		into[Drain] = true
		return nil
	}},
	{"relay.id", func(_ string, text []byte, into Changes) error {
		into[RelayID] = string(text)
		return nil
	}},
	{"duid", func(_ string, text []byte, into Changes) error {
		into[DUID] = text
		return nil
	}},
	{"clock.json", func(_ string, text []byte, into Changes) error {
		if json.Valid(text) { // without it, only a step across a restart goes unseen
			into[Clock] = text
		}
		return nil
	}},
}

// readOldFiles takes in what they say, as changes that have yet to be written.
func (d *DB) readOldFiles() error {
	changes := Changes{}
	for _, old := range oldFiles {
		path := filepath.Join(d.dir, old.name)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			continue
		}
		d.migrated = append(d.migrated, path)
		if old.read == nil {
			continue
		}
		text, err := os.ReadFile(path)
		if err == nil {
			err = old.read(d.dir, text, changes)
		}
		if errors.Is(err, fs.ErrPermission) {
			return d.file.explain(err)
		}
		if err != nil {
			return fmt.Errorf("%s: %w; mend it, or move it away to do without", path, err)
		}
	}
	encode(d.unwritten, changes)
	return nil
}

func (d *DB) removeOldFiles() error {
	for _, path := range d.migrated {
		if err := os.RemoveAll(path); err != nil {
			return fmt.Errorf("%w; check that state_dir can be written", err)
		}
	}
	d.migrated = nil
	return boltfile.SyncFolder(d.dir)
}

func putOverrides(action api.Action, all []api.Override, isRemoval bool, into Changes) error {
	for _, o := range all {
		o.Action = action
		switch {
		case !o.Subscriber.IsValid():
			return errors.New("an entry names no subscriber")
		case isRemoval:
			delete(into, OverrideKey(&o))
		default:
			into[OverrideKey(&o)] = o
		}
	}
	return nil
}

func readBlocks(_ string, text []byte, into Changes) error {
	var all []api.Override
	if err := json.Unmarshal(text, &all); err != nil {
		return err
	}
	return putOverrides(api.Block, all, false, into)
}

// readLimits reads a journal with a change on each line. A last line with no end was never acknowledged.
func readLimits(_ string, text []byte, into Changes) error {
	number := 0
	for line := range bytes.Lines(text[:bytes.LastIndexByte(text, '\n')+1]) {
		number++
		var change struct{ Remove, Add []api.Override }
		err := json.Unmarshal(line, &change)
		if err == nil {
			err = errors.Join(
				putOverrides(api.Limit, change.Remove, true, into), putOverrides(api.Limit, change.Add, false, into))
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	return nil
}

func readShared(dir string, text []byte, into Changes) error {
	if !json.Valid(text) {
		return errors.New("it is cut short")
	}
	shared := SharedConfig{Digest: Digest(text)}
	// Without its revision the config still runs, and etcd says which that is.
	if rollout, _ := os.ReadFile(filepath.Join(dir, "shared.revision.json")); json.Valid(rollout) {
		shared.Rollout = rollout
	}
	into[Shared] = shared
	into[Blob(shared.Digest)] = text
	return nil
}

// readTrial adds the binding files of the way back to a trial's record, as gzipped blobs.
func readTrial(dir string, text []byte, into Changes) error {
	var trial map[string]any
	var way struct {
		Previous struct {
			Domains []struct {
				File string `json:"bindings_file"`
			} `json:"domain"`
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := json.Unmarshal(text, &way); err != nil {
		return err
	}
	if err := decoder.Decode(&trial); err != nil || trial["previous"] == nil {
		return errors.New("it is no record of a trial")
	}
	files := map[string]string{}
	for _, domain := range way.Previous.Domains {
		if domain.File == "" {
			continue
		}
		rows, err := os.ReadFile(filepath.Join(dir, "unconfirmed", filepath.Base(domain.File)))
		if err != nil {
			return err
		}
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, _ = packer.Write(rows) // memory takes anything
		_ = packer.Close()
		files[domain.File] = Digest(packed.Bytes())
		into[Blob(files[domain.File])] = packed.Bytes()
	}
	trial["files"] = files
	into[Trial] = trial
	return nil
}
