package cluster

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

// ErrReread says that what happened cannot be told as changes: etcd has compacted them away, or they are an import.
var ErrReread = errors.New("all bindings must be read again")

// decode reads a key under b/. A key with no value was removed.
func (c *Cluster) decode(change *bindings.Change, name, value []byte) (importID uint64, err error) {
	key, err := hex.DecodeString(strings.TrimPrefix(string(name), c.prefix+"b/"))
	switch {
	case err != nil || len(key) != len(bindings.Key{}):
	case len(value) == 0:
		*change = bindings.Change{Record: bindings.Record{Binding: bindings.Key(key).Binding()}, Removal: "removed by another relay"}
		return 0, nil
	case len(value) > 8 && store.Decode(&change.Record, key, value[8:]) == nil:
		return binary.BigEndian.Uint64(value), nil
	}
	return 0, fmt.Errorf("etcd's key %.80q is no binding; delete it", name)
}

// ReadAll visits every binding as of a revision, in the order of their keys.
func (c *Cluster) ReadAll(ctx context.Context, revision int64, visit func(*bindings.Record)) error {
	imported := map[string]bool{c.importKey(0): true}
	err := c.scan(ctx, c.prefix+"imports/", revision, func(key, _ []byte) error {
		imported[string(key)] = true
		return nil
	})
	if err != nil {
		return err
	}
	var change bindings.Change
	return c.scan(ctx, c.prefix+"b/", revision, func(key, value []byte) error {
		id, err := c.decode(&change, key, value)
		if err == nil && len(value) > 0 && imported[c.importKey(id)] {
			visit(&change.Record)
		}
		return err
	})
}

func (c *Cluster) scan(ctx context.Context, prefix string, revision int64, visit func(key, value []byte) error) error {
	for from := prefix; ; {
		asking, cancel := context.WithTimeout(ctx, 10*patience)
		page, err := c.client.Get(asking, from, etcd.WithRange(etcd.GetPrefixRangeEnd(prefix)), etcd.WithRev(revision), etcd.WithLimit(50000))
		if cancel(); err != nil {
			return err
		}
		for _, kv := range page.Kvs {
			if err := visit(kv.Key, kv.Value); err != nil {
				return err
			}
		}
		if !page.More {
			return nil
		}
		from = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
	}
}

// A Revised is a change, and the revision that made it.
type Revised struct {
	bindings.Change
	Revision int64
}

// Follow passes on the changes after a mark, until something goes wrong. known reports whether a
// revision is one that the caller has already.
func (c *Cluster) Follow(ctx context.Context, mark store.Mark, known func(int64) bool, apply func([]Revised) error) error {
	ctx, cancel := context.WithCancel(etcd.WithRequireLeader(ctx))
	defer cancel()
	// A watch waits for a lost etcd in silence, so the cluster is asked for its name as well.
	events, check := c.client.Watch(ctx, c.prefix, etcd.WithPrefix(), etcd.WithRev(mark.Revision+1)), time.Tick(time.Second)
	for {
		select {
		case <-check:
			if now, err := c.Join(ctx); err != nil || now.Cluster != mark.Cluster {
				return cmp.Or(err, ErrReread)
			}
		case answer, open := <-events:
			switch {
			case answer.CompactRevision != 0:
				return ErrReread
			case !open || answer.Err() != nil:
				return cmp.Or(answer.Err(), ctx.Err(), ErrReread)
			}
			changes, err := c.changesIn(answer.Events, known)
			if err == nil && len(changes) > 0 {
				err = apply(changes)
			}
			if err != nil {
				return err
			}
		}
	}
}

func (c *Cluster) changesIn(events []*etcd.Event, known func(int64) bool) (changes []Revised, err error) {
	for _, e := range events {
		switch name := strings.TrimPrefix(string(e.Kv.Key), c.prefix); {
		case strings.HasPrefix(name, "b/"):
			change := Revised{Revision: e.Kv.ModRevision}
			importID, err := c.decode(&change.Change, e.Kv.Key, e.Kv.Value)
			if err != nil {
				return nil, err
			} else if importID == 0 {
				changes = append(changes, change)
			}
		case (name == "id" || strings.HasPrefix(name, "imports/")) && !known(e.Kv.ModRevision):
			return nil, ErrReread
		}
	}
	return changes, nil
}
