// Package etcd is the connection to etcd, the one loop that follows its keys, and a mirror of those in memory.
package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"softwired/internal/api"
)

// These are the library's, so that few other packages need know it.
type (
	Op    = clientv3.Op
	Cmp   = clientv3.Cmp
	Lease = clientv3.LeaseID
)

// NoLease is that of a key which stays until it is deleted.
const NoLease = clientv3.NoLease

// Timeout is how long a member may take to answer.
const Timeout = 2 * time.Second

// Options name the etcd that several relays share. The zero value is none.
type Options struct {
	Etcd                      []string
	Prefix                    string
	CAFile, CertFile, KeyFile string
}

// A Conn is a connection to etcd. It keeps to one member until that fails. The library would take turns,
// and so go on using a member that can be reached but has lost its peers.
type Conn struct {
	Prefix string // of every key

	members []*clientv3.Client
	current atomic.Uint32
	isFull  atomic.Bool
}

// Open prepares the connection, and does not wait for it.
func Open(o Options) (c *Conn, err error) {
	retry := grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: Timeout}
	retry.Backoff.BaseDelay = 100 * time.Millisecond
	retry.Backoff.MaxDelay = 2 * time.Second
	config := clientv3.Config{
		Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: Timeout,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(retry), grpc.WithNoProxy()},
	}
	if o.CAFile != "" || o.CertFile != "" {
		if config.TLS, err = (transport.TLSInfo{
			TrustedCAFile: o.CAFile, CertFile: o.CertFile, KeyFile: o.KeyFile,
		}).ClientConfig(); err != nil {
			return nil, fmt.Errorf("[cluster]: %w; check ca_file, cert_file and key_file", err)
		}
	}
	c = &Conn{Prefix: o.Prefix}
	for _, endpoint := range o.Etcd {
		config.Endpoints = []string{endpoint}
		member, err := clientv3.New(config)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("[cluster]: %w; check etcd", err)
		}
		c.members = append(c.members, member)
	}
	return c, nil
}

// Close ends the connection.
func (c *Conn) Close() {
	for _, member := range c.members {
		_ = member.Close()
	}
}

// Members returns how many endpoints there are to try.
func (c *Conn) Members() int { return len(c.members) }

func (c *Conn) member(current uint32) *clientv3.Client { return c.members[int(current)%len(c.members)] }

// Ask calls f with the member in use, and moves on to the next if that fails.
func Ask[T any](
	ctx context.Context,
	c *Conn,
	within time.Duration,
	f func(context.Context, *clientv3.Client) (T, error),
) (T, error) {
	asking, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), within)
	defer cancel()
	current := c.current.Load()
	answer, err := f(asking, c.member(current))
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		c.isFull.Store(true)
		return answer, ErrFull
	case errors.Is(err, rpctypes.ErrLeaseNotFound), errors.Is(err, rpctypes.ErrCompacted): // those are answers
	case err != nil && ctx.Err() == nil:
		c.current.CompareAndSwap(current, current+1)
	}
	return answer, err
}

// Txn makes a transaction.
func (c *Conn) Txn(ctx context.Context, conditions []Cmp, then ...Op) (*clientv3.TxnResponse, error) {
	return Ask(ctx, c, Timeout, func(ctx context.Context, member *clientv3.Client) (*clientv3.TxnResponse, error) {
		return member.Txn(ctx).If(conditions...).Then(then...).Commit()
	})
}

// The errors of a transaction that etcd surely did not make.
var (
	ErrNotMade = errors.New("another relay got there first; try again")
	ErrFull    = api.Errorf(api.DiskFull, "etcd is over its quota, so nothing in it can change; "+
		"run etcdctl compact, defrag and alarm disarm, and start etcd with --auto-compaction-retention")
)

type noLeader struct{}

func (noLeader) Error() string { return "etcd has no leader; check its members, and try again" }
func (noLeader) Unwrap() error { return ErrNotMade }

// Commit makes a transaction, and returns its revision. If a condition fails, the error is ErrNotMade.
func (c *Conn) Commit(ctx context.Context, conditions []Cmp, ops ...Op) (revision int64, err error) {
	answer, err := c.Txn(ctx, conditions, ops...)
	switch {
	case errors.Is(err, rpctypes.ErrNoLeader): // the member did not pass it on
		return 0, noLeader{}
	case err != nil:
		return 0, err
	case !answer.Succeeded:
		return 0, ErrNotMade
	}
	if slices.ContainsFunc(ops, Op.IsPut) {
		c.isFull.Store(false)
	}
	return answer.Header.Revision, nil
}

// Absent is the condition that there is no such key.
func (c *Conn) Absent(name string) Cmp { return c.Unchanged(name, 0) }

// A Range is the keys from one up to, but without, another.
type Range struct{ From, End string }

// Under returns the range of the keys that start with a prefix.
func Under(prefix string) Range { return Range{prefix, clientv3.GetPrefixRangeEnd(prefix)} }

// Scan visits some keys as they were at a revision, or with 0, are now. It returns that revision.
func (c *Conn) Scan(
	ctx context.Context,
	keys Range,
	revision int64,
	visit func(*mvccpb.KeyValue) error,
) (int64, error) {
	next := func(ctx context.Context, member *clientv3.Client) (*clientv3.GetResponse, error) {
		return member.Get(ctx, keys.From,
			clientv3.WithRange(keys.End), clientv3.WithRev(revision), clientv3.WithLimit(50000))
	}
	for {
		page, err := Ask(ctx, c, 15*Timeout, next)
		if err != nil {
			return 0, err
		}
		revision = cmp.Or(revision, page.Header.Revision)
		for _, kv := range page.Kvs {
			if err := visit(kv); err != nil {
				return 0, err
			}
		}
		if !page.More {
			return revision, nil
		}
		keys.From = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
	}
}

// Grant returns a new lease.
func (c *Conn) Grant(ctx context.Context, life time.Duration) (Lease, error) {
	return Ask(ctx, c, Timeout, func(ctx context.Context, member *clientv3.Client) (Lease, error) {
		lease, err := member.Grant(ctx, int64(max(life/time.Second, 1)))
		if err != nil {
			return NoLease, err
		}
		return lease.ID, nil
	})
}

// Renew gives a lease its whole life again.
func (c *Conn) Renew(ctx context.Context, lease Lease) error {
	_, err := Ask(ctx, c, Timeout, func(ctx context.Context, member *clientv3.Client) (any, error) {
		return member.KeepAliveOnce(ctx, lease)
	})
	return err
}

// Revoke ends a lease, even if ctx has ended. If that fails, it runs out.
func (c *Conn) Revoke(ctx context.Context, lease Lease) {
	_, _ = Ask(context.WithoutCancel(ctx), c, Timeout, func(ctx context.Context, member *clientv3.Client) (any, error) {
		return member.Revoke(ctx, lease)
	})
}

// CheckQuota asks whether etcd is over its quota. Call it every few seconds.
func (c *Conn) CheckQuota(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	// If a member does not answer, or this user may not ask, the last word stands.
	answer, err := etcdserverpb.NewMaintenanceClient(c.member(c.current.Load()).ActiveConnection()).
		Status(ctx, &etcdserverpb.StatusRequest{})
	if err == nil {
		c.isFull.Store(strings.Contains(strings.Join(answer.Errors, " "), etcdserverpb.AlarmType_NOSPACE.String()))
	}
}

// IsFull reports whether etcd was over its quota when it last said.
func (c *Conn) IsFull() bool { return c.isFull.Load() }

// Unchanged is the condition that a key was last written at a revision, or with 0, is not there.
func (c *Conn) Unchanged(name string, revision int64) Cmp {
	return clientv3.Compare(clientv3.ModRevision(c.Prefix+name), "=", revision)
}

// Unconfirmed returns the refusal for a write that has failed.
func Unconfirmed(err error) error {
	if errors.Is(err, ErrFull) {
		return err
	}
	return api.Errorf(api.Unavailable, "etcd did not confirm that (%v); see softwired fleet status, and try again", err)
}
