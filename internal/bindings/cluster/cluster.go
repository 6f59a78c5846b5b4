// Package cluster shares run-time bindings through etcd. Under the prefix there are these keys:
//
//	id           a random name, the time of the last reseed if there was one, and the format version
//	b/KEY        a binding: the ID of the import that wrote it, or 0, and its record as the store has it
//	head         written by every change, so that a relay can tell whether it has seen all
//	w/NAME       written by every change of one process, with the time; see store.Mark
//	lock         held during an import, which is too large for one transaction
//	imports/ID   written last: only then do the bindings with that ID count
//	halted       why no relay may change anything until one reseeds the cluster
//
// The first release knows neither w/ nor halted, and can share a cluster with this one.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"softwired/internal/bindings"
)

// memberTimeout is how long a member may take to answer.
const memberTimeout = 2 * time.Second

// Options name the etcd that holds the run-time bindings of several relays. The zero value is none.
type Options struct {
	Etcd                      []string
	Prefix                    string
	CAFile, CertFile, KeyFile string
}

// A Cluster is a connection to etcd. It keeps to one member until that fails. The library would take turns,
// and so go on using a member that can be reached but has lost its peers.
type Cluster struct {
	members []*etcd.Client
	current atomic.Uint32
	prefix  string
	writer  writer
}

// Open prepares the connection, and does not wait for it.
func Open(o Options) (c *Cluster, err error) {
	retry := grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: memberTimeout}
	retry.Backoff.BaseDelay = 100 * time.Millisecond
	retry.Backoff.MaxDelay = 2 * time.Second
	config := etcd.Config{
		Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: memberTimeout,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(retry), grpc.WithNoProxy()},
	}
	if o.CAFile != "" || o.CertFile != "" {
		if config.TLS, err = (transport.TLSInfo{
			TrustedCAFile: o.CAFile, CertFile: o.CertFile, KeyFile: o.KeyFile,
		}).ClientConfig(); err != nil {
			return nil, fmt.Errorf("[cluster]: %w; check ca_file, cert_file and key_file", err)
		}
	}
	c = &Cluster{prefix: o.Prefix}
	for _, endpoint := range o.Etcd {
		config.Endpoints = []string{endpoint}
		member, err := etcd.New(config)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("[cluster]: %w; check etcd", err)
		}
		c.members = append(c.members, member)
	}
	return c, nil
}

// Close ends the connection.
func (c *Cluster) Close() {
	for _, member := range c.members {
		_ = member.Close()
	}
}

// Members returns how many endpoints there are to try.
func (c *Cluster) Members() int { return len(c.members) }

// Failover returns how long etcd may be silent with just one bad member: an election, and a wait for each.
func (c *Cluster) Failover() time.Duration {
	const election = 3 * time.Second
	return election + time.Duration(len(c.members))*memberTimeout
}

func (c *Cluster) member(current uint32) *etcd.Client { return c.members[int(current)%len(c.members)] }

// ask calls f with the member in use, and moves on to the next if that fails.
func ask[T any](
	ctx context.Context,
	c *Cluster,
	within time.Duration,
	f func(context.Context, *etcd.Client) (T, error),
) (T, error) {
	asking, cancel := context.WithTimeout(etcd.WithRequireLeader(ctx), within)
	defer cancel()
	current := c.current.Load()
	answer, err := f(asking, c.member(current))
	if err != nil && ctx.Err() == nil {
		c.current.CompareAndSwap(current, current+1)
	}
	return answer, err
}

func (c *Cluster) txn(ctx context.Context, conditions []etcd.Cmp, then ...etcd.Op) (*etcd.TxnResponse, error) {
	return ask(ctx, c, memberTimeout, func(ctx context.Context, member *etcd.Client) (*etcd.TxnResponse, error) {
		return member.Txn(ctx).If(conditions...).Then(then...).Commit()
	})
}

// commit makes a transaction. If etcd surely did not make it, the error is ErrStale.
func (c *Cluster) commit(ctx context.Context, conditions []etcd.Cmp, ops ...etcd.Op) (revision int64, err error) {
	answer, err := c.txn(ctx, conditions, ops...)
	switch {
	case errors.Is(err, rpctypes.ErrNoLeader): // the member did not pass it on
		return 0, bindings.Refuse(ErrStale, "etcd has no leader; check its members, and try again")
	case err != nil:
		return 0, err
	case !answer.Succeeded:
		return 0, ErrStale
	}
	return answer.Header.Revision, nil
}

func (c *Cluster) absent(key string) etcd.Cmp {
	return etcd.Compare(etcd.CreateRevision(c.prefix+key), "=", 0)
}
