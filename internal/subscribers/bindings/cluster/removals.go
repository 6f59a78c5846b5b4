package cluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// A relay whose copy is older than a snapshot cannot tell that etcd was restored, and may remove bindings until another
// halts the cluster. So each change that removes any leaves a note, and a reseed honours the notes that its copy lacks.
const (
	removalsFolder = "_deleted/"
	keepRemovals   = 24 * time.Hour
)

// A Removal is a binding's key, and then its holder's address.
type Removal [len(bindings.Key{}) + net.IPv6len]byte

// RemovalOf returns a binding's.
func RemovalOf(r *bindings.Record) Removal {
	key := bindings.KeyOf(&r.Binding)
	return Removal(append(key[:], r.IPv6[:]...))
}

// noteRemovals returns what writes the note of some changes, and forgets the notes that are old. Leases have none,
// since a stale relay may end one that was renewed.
func (c *Cluster) noteRemovals(mark store.Mark, changes []bindings.Change) []etcd.Op {
	var note []byte
	for i := range changes {
		if change := &changes[i]; change.Removal != "" && change.Source != bindings.FromDHCP {
			removal := RemovalOf(&change.Record)
			note = append(note, removal[:]...)
		}
	}
	if len(note) == 0 {
		return nil
	}
	at := func(t time.Time) string { return fmt.Sprintf("%s%s%012d", c.Prefix, removalsFolder, t.Unix()) }
	now := time.Now()
	return []etcd.Op{
		clientv3.OpDelete(c.Prefix+removalsFolder, clientv3.WithRange(at(now.Add(-keepRemovals)))),
		clientv3.OpPut(at(now)+" "+rand.Text()[:8]+" "+c.writerFor(mark), string(note)),
	}
}

// UnseenRemovals returns the bindings that were removed by changes which etcd has, and a copy lacks.
func (c *Cluster) UnseenRemovals(ctx context.Context, mark store.Mark) (map[Removal]bool, error) {
	removed := map[Removal]bool{}
	_, err := c.Scan(ctx, etcd.Under(c.Prefix+removalsFolder), 0, func(kv *mvccpb.KeyValue) error {
		name := string(kv.Key)
		if mark.Has(store.Write{Writer: name[strings.LastIndex(name, " ")+1:], Revision: kv.ModRevision}) {
			return nil
		}
		for part := range slices.Chunk(kv.Value, len(Removal{})) {
			if len(part) == len(Removal{}) {
				removed[Removal(part)] = true
			}
		}
		return nil
	})
	return removed, err
}
