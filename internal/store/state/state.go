// Package state is state.db, the one database for the small things in state_dir. Its keys are these:
//
//	version                  the format, which is 1
//	clock                    how the clock has been set since the machine started
//	drain                    there if the relay is to start drained
//	relay-id                 the relay's ID in its fleet, if it has had to choose one
//	duid                     a CE's name for DHCPv6, if it has no MAC
//	shared                   a SharedConfig: the fleet's config that the relay starts from
//
// revisions                the configs that the relay has run of its own, and so what it starts from
//
//	trial                    a reload that waits to be confirmed, and the way back
//	blob-DIGEST              a large value that one of those names
//	override/ACTION/WHOSE/PREFIX
//
// A value is JSON, or a blob's own bytes, and then its CRC-32. The part of a key before its first slash is a bucket,
// so a small change never rewrites a blob. The file is open only during a transaction, so that check, lookup and
// replay can read it while the relay runs.
package state

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"softwired/internal/api"
)

// The keys that have one value.
const (
	Clock     = "clock"
	Drain     = "drain"
	RelayID   = "relay-id"
	DUID      = "duid"
	Shared    = "shared"
	Trial     = "trial"
	Revisions = "revisions"

	versionKey = "version"
	version    = 1
)

// Overrides is the start of every override's key.
const Overrides = "override/"

// OverrideKey returns the key of an override.
func OverrideKey(o *api.Override) string {
	whose := "/own/"
	if o.IsShared() {
		whose = "/cluster/"
	}
	return Overrides + string(o.Action) + whose + o.Subscriber.String()
}

// Digest returns the name of a blob with these bytes.
func Digest(blob []byte) string {
	sum := sha256.Sum256(blob)
	return hex.EncodeToString(sum[:16])
}

// Blob returns the key of the blob with a digest.
func Blob(digest string) string { return "blob-" + digest }

// A SharedConfig is the value of the key Shared.
type SharedConfig struct {
	Digest  string          `json:"digest"`            // of its blob
	Rollout json.RawMessage `json:"rollout,omitempty"` // that brought it, if that is known
	Staged  string          `json:"staged,omitempty"`  // the digest of one that a rollout has had stored beside it

	// These outlast a restore of etcd.
	Earlier []json.RawMessage `json:"earlier,omitempty"` // the rollouts of the configs before, which have blobs too
	Undone  []string          `json:"undone,omitempty"`  // the IDs of the last rollouts that were rolled back
}

// Changes are new values, by their keys. nil deletes a key, bytes are kept as they are, and all else becomes JSON.
type Changes map[string]any

// A DB is safe for concurrent use. Its file is made by the first write.
type DB struct {
	dir string

	mu        sync.Mutex
	file      file
	unwritten map[string][]byte // changes that hold although the file lacks them; nil for a deletion
	migrated  []string          // the files of an earlier release that those came from
	failure   atomic.Pointer[api.Fault]
}

// Open reads the state in a folder, also as an earlier release left it. It writes nothing.
func Open(dir string) (*DB, error) {
	d := &DB{dir: dir, file: file{path: filepath.Join(dir, "state.db")}, unwritten: map[string][]byte{}}
	// A relay that migrates removes the old files last, so they are read first.
	if err := d.readOldFiles(); err != nil {
		return nil, err
	}
	found := version
	if err := d.Get(versionKey, &found); err != nil {
		return nil, err
	}
	if found > version {
		return nil, fmt.Errorf("%s: it has format version %d, and this release reads up to %d; "+
			"run the newer release again", d.file.path, found, version)
	}
	return d, nil
}

// Get reads a key's value into a *[]byte, or from JSON into anything else. It leaves that alone if there is none.
func (d *DB) Get(key string, into any) error {
	return d.Each(key, func(_ string, value []byte) error {
		if raw, isRaw := into.(*[]byte); isRaw {
			*raw = bytes.Clone(value)
			return nil
		}
		return json.Unmarshal(value, into)
	})
}

// Each visits a key, or if that ends with a slash, all that start with it. A value is good only during its visit.
func (d *DB) Each(start string, visit func(key string, value []byte) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.file.read(start, func(key string, value []byte) error {
		if _, isOutdated := d.unwritten[key]; isOutdated {
			return nil
		}
		return visit(key, value)
	})
	if err != nil {
		return err
	}
	for key, value := range d.unwritten {
		if bucket, _ := split(key); value != nil && bucket == strings.TrimSuffix(start, "/") {
			if err := visit(key, value); err != nil {
				return d.file.explain(fmt.Errorf("%s: %w", key, err))
			}
		}
	}
	return nil
}

// Commit makes all of the changes or none. When it returns nil, they are on disk.
func (d *DB) Commit(changes Changes) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	all := maps.Clone(d.unwritten)
	encode(all, changes)
	return d.write(all)
}

// Keep makes changes that cannot be refused, such as another relay's. If they cannot be written now, that is a Fault
// until Flush or a later change has written them.
func (d *DB) Keep(changes Changes) {
	d.mu.Lock()
	encode(d.unwritten, changes)
	d.mu.Unlock()
	d.Flush()
}

// Flush writes what holds and is not on disk yet. A relay calls it at its start, to migrate, and then every second.
func (d *DB) Flush() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.unwritten)+len(d.migrated) == 0 {
		return
	}
	err := d.write(d.unwritten)
	if err == nil {
		return
	}
	fault := api.Fault{Kind: api.FaultStore, Text: "a restart would lose the latest changes: " + err.Error()}
	if api.KindOf(err) == api.DiskFull {
		fault.Kind = api.FaultDiskFull
	}
	d.failure.Store(&fault)
}

// Fault says why some changes are not on disk. Its text is empty if all are.
func (d *DB) Fault() api.Fault { return *cmp.Or(d.failure.Load(), &api.Fault{}) }

// write writes some changes, among which are the unwritten. Hold mu.
func (d *DB) write(changes map[string][]byte) error {
	// The old files would undo any later change at the next start, so none is made until they are gone.
	if len(d.migrated) > 0 {
		if err := d.file.write(d.unwritten); err != nil {
			return err
		}
		if err := d.removeOldFiles(); err != nil {
			return err
		}
	}
	if err := d.file.write(changes); err != nil {
		return err
	}
	d.unwritten = map[string][]byte{}
	d.failure.Store(nil)
	return nil
}

func encode(into map[string][]byte, changes Changes) {
	for key, value := range changes {
		switch value := value.(type) {
		case nil:
			into[key] = nil
		case []byte:
			into[key] = value
		default:
			into[key], _ = json.Marshal(value) // numbers and text cannot fail
		}
	}
}
