// Package cluster shares run-time bindings through etcd. Under the prefix there are these keys:
//
//	id           a random name and the format version, so that a relay notices another or an emptied etcd
//	head         written by every change; a writer must have seen its last version, so none acts on stale data
//	b/KEY        a binding: the ID of the import that wrote it, or 0, and its record as the store has it
//	lock         held during an import, which is too large for one transaction
//	imports/ID   written last: only then do the bindings with that ID count
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

const (
	// MostChanges is how many fit one transaction, with etcd's default limit of 128 operations.
	MostChanges = 120
	patience    = 3 * time.Second
)

// ErrStale is the error of a write by a relay that has not seen the latest one, or during an import.
var ErrStale = errors.New("another relay is changing bindings; try again")

// A Cluster is a connection to etcd.
type Cluster struct {
	client *etcd.Client
	prefix string
}

// Options name the etcd that holds the run-time bindings of several relays. The zero value is none.
type Options struct {
	Etcd                      []string
	Prefix                    string
	CAFile, CertFile, KeyFile string
}

// Open prepares the connection, and does not wait for it.
func Open(c Options) (*Cluster, error) {
	retry := grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: patience}
	retry.Backoff.BaseDelay, retry.Backoff.MaxDelay = 100*time.Millisecond, 2*time.Second
	options := etcd.Config{
		Endpoints: c.Etcd, Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: patience,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(retry), grpc.WithNoProxy()},
	}
	var err error
	if c.CAFile != "" || c.CertFile != "" {
		if options.TLS, err = (transport.TLSInfo{TrustedCAFile: c.CAFile, CertFile: c.CertFile, KeyFile: c.KeyFile}).ClientConfig(); err != nil {
			return nil, fmt.Errorf("[cluster]: %w; check ca_file, cert_file and key_file", err)
		}
	}
	client, err := etcd.New(options)
	if err != nil {
		return nil, fmt.Errorf("[cluster]: %w; check etcd", err)
	}
	return &Cluster{client, c.Prefix}, nil
}

// Close ends the connection.
func (c *Cluster) Close() { _ = c.client.Close() }

func (c *Cluster) txn(ctx context.Context, conditions []etcd.Cmp, then []etcd.Op, otherwise ...etcd.Op) (*etcd.TxnResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return c.client.Txn(ctx).If(conditions...).Then(then...).Else(otherwise...).Commit()
}

// Join returns the cluster's name and revision. The first relay gives it the name.
func (c *Cluster) Join(ctx context.Context) (store.Mark, error) {
	key, suffix := c.prefix+"id", fmt.Sprintf(" v%d", store.Version)
	name := rand.Text() + suffix
	answer, err := c.txn(ctx, []etcd.Cmp{etcd.Compare(etcd.CreateRevision(key), "=", 0)}, []etcd.Op{etcd.OpPut(key, name)}, etcd.OpGet(key))
	if err != nil {
		return store.Mark{}, err
	}
	if !answer.Succeeded {
		name = string(answer.Responses[0].GetResponseRange().Kvs[0].Value)
	}
	if !strings.HasSuffix(name, suffix) {
		return store.Mark{}, fmt.Errorf("%s is %.60q, and this release reads only%s; upgrade this relay", key, name, suffix)
	}
	return store.Mark{Cluster: name, Revision: answer.Header.Revision}, nil
}

func (c *Cluster) op(change bindings.Change, importID uint64) etcd.Op {
	key := bindings.KeyOf(&change.Binding)
	name := c.prefix + "b/" + hex.EncodeToString(key[:])
	if change.Removal != "" {
		return etcd.OpDelete(name)
	}
	return etcd.OpPut(name, string(store.Append(binary.BigEndian.AppendUint64(nil, importID), key[:], &change.Record)))
}

// current is the conditions under which a relay whose copy is at mark may write.
func (c *Cluster) current(mark store.Mark, lock etcd.LeaseID) []etcd.Cmp {
	return []etcd.Cmp{
		etcd.Compare(etcd.Value(c.prefix+"id"), "=", mark.Cluster),
		etcd.Compare(etcd.ModRevision(c.prefix+"head"), "<", mark.Revision+1),
		etcd.Compare(etcd.LeaseValue(c.prefix+"lock"), "=", lock),
	}
}

func (c *Cluster) commit(ctx context.Context, conditions []etcd.Cmp, ops ...etcd.Op) (revision int64, err error) {
	answer, err := c.txn(ctx, conditions, ops)
	if err != nil {
		return 0, err
	} else if !answer.Succeeded {
		return 0, ErrStale
	}
	return answer.Header.Revision, nil
}

// Write makes the changes, wholly or not at all, and returns their revision. More than MostChanges
// must all add bindings that are new.
func (c *Cluster) Write(ctx context.Context, mark store.Mark, changes bindings.Changes) (revision int64, err error) {
	switch {
	case changes.Len == 0: // only asks whether the mark is current
		return c.commit(ctx, c.current(mark, etcd.NoLease))
	case changes.Len > MostChanges:
		return c.writeImport(ctx, mark, changes)
	}
	ops, seen := []etcd.Op{etcd.OpPut(c.prefix+"head", "")}, map[string]bool{}
	for i := changes.Len - 1; i >= 0; i-- { // a transaction may touch a key once, and the last change counts
		if op := c.op(changes.At(i), 0); !seen[string(op.KeyBytes())] {
			ops, seen[string(op.KeyBytes())] = append(ops, op), true
		}
	}
	return c.commit(ctx, c.current(mark, etcd.NoLease), ops...)
}

func (c *Cluster) writeImport(ctx context.Context, mark store.Mark, changes bindings.Changes) (revision int64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	lease, err := c.lock(ctx, mark)
	if err != nil {
		return 0, err
	}
	defer func() {
		unlock, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
		defer cancel()
		_, _ = c.client.Revoke(unlock, lease) // or else it runs out
	}()

	group, staging := errgroup.WithContext(ctx)
	group.SetLimit(16)
	for from := 0; from < changes.Len && staging.Err() == nil; from += MostChanges {
		var ops []etcd.Op
		for i := from; i < min(from+MostChanges, changes.Len); i++ {
			ops = append(ops, c.op(changes.At(i), uint64(lease)))
		}
		group.Go(func() error {
			_, err := c.commit(staging, c.current(mark, lease), ops...)
			return err
		})
	}
	if err := cmp.Or(group.Wait(), ctx.Err()); err != nil {
		return 0, err
	}
	return c.commit(ctx, c.current(mark, lease), etcd.OpPut(c.prefix+"head", ""), etcd.OpPut(c.importKey(uint64(lease)), ""))
}

func (c *Cluster) importKey(id uint64) string { return fmt.Sprintf("%simports/%016x", c.prefix, id) }

// lock takes the lock, and keeps it while ctx lasts.
func (c *Cluster) lock(ctx context.Context, mark store.Mark) (etcd.LeaseID, error) {
	const seconds = 15
	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	lease, err := c.client.Grant(asking, seconds)
	if err != nil {
		return 0, err
	}
	if _, err := c.commit(ctx, c.current(mark, etcd.NoLease), etcd.OpPut(c.prefix+"lock", "", etcd.WithLease(lease.ID))); err != nil {
		return 0, err
	}
	_, err = c.client.KeepAlive(ctx, lease.ID)
	return lease.ID, err
}
