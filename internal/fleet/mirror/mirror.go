// Package mirror keeps in memory the keys of etcd that start with a prefix. Their values are JSON.
package mirror

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/fleet/conn"
)

// A Mirror is safe for concurrent use, once its tables are made.
type Mirror struct {
	*conn.Conn
	prefix string
	tables map[string]table // by the word that their keys start with

	mu       sync.Mutex
	revision int64
	lostAt   time.Time // when it last stopped following; zero while it follows
	changed  chan struct{}
}

// A table is a Table of any type. Hold Mirror.mu.
type table interface {
	clear()
	take(name string, kv *mvccpb.KeyValue, isDeleted bool, heard time.Time)
}

// New returns a mirror of a folder of keys, such as "_fleet/".
func New(c *conn.Conn, folder string) *Mirror {
	return &Mirror{
		Conn: c, prefix: c.Prefix + folder, tables: map[string]table{},
		lostAt: time.Now(), changed: make(chan struct{}),
	}
}

// Lost returns for how long the mirror has not been following etcd, or 0 if it is.
func (m *Mirror) Lost() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lostAt.IsZero() {
		return 0
	}
	return max(time.Since(m.lostAt), 1)
}

// Repeat calls step after each change, and several times a second, until it reports that it is done or ctx ends.
func (m *Mirror) Repeat(ctx context.Context, step func() (isDone bool)) error {
	tick := time.Tick(200 * time.Millisecond)
	for ctx.Err() == nil {
		m.mu.Lock()
		changed := m.changed
		m.mu.Unlock()
		if step() {
			return nil
		}
		select {
		case <-changed:
		case <-tick:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Write makes a transaction, and waits until the mirror shows it. At least one operation must change a mirrored key.
func (m *Mirror) Write(ctx context.Context, conditions []etcd.Cmp, ops ...etcd.Op) error {
	revision, err := m.Commit(ctx, conditions, ops...)
	if err != nil {
		return err
	}
	_ = m.await(ctx, revision) // it is made either way
	return nil
}

// Sync waits until the mirror shows every key that has been written so far.
func (m *Mirror) Sync(ctx context.Context) error {
	answer, err := m.Txn(ctx, nil, etcd.OpGet(m.prefix, append(etcd.WithLastRev(), etcd.WithKeysOnly())...))
	if err != nil {
		return err
	}
	for _, newest := range answer.Responses[0].GetResponseRange().Kvs {
		err = m.await(ctx, newest.ModRevision)
	}
	return err
}

func (m *Mirror) await(ctx context.Context, revision int64) error {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout)
	defer cancel()
	return m.Repeat(ctx, func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.revision >= revision
	})
}

// Run follows etcd until ctx ends. After any doubt it reads all again, since etcd may have been restored meanwhile.
func (m *Mirror) Run(ctx context.Context) {
	for ctx.Err() == nil {
		if revision, err := m.readAll(ctx); err == nil {
			_ = m.follow(ctx, revision) // the bindings' follower reports what is wrong with etcd
		}
		m.update(func() {
			if m.lostAt.IsZero() {
				m.lostAt = time.Now()
			}
		})
		select {
		case <-ctx.Done():
		case <-time.After(200 * time.Millisecond):
		}
	}
}

// update makes a change under the lock, and wakes those who wait for one.
func (m *Mirror) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	close(m.changed)
	m.changed = make(chan struct{})
}

func (m *Mirror) take(kv *mvccpb.KeyValue, isDeleted bool, heard time.Time) {
	word, name, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), m.prefix), "/")
	if t := m.tables[word]; t != nil { // a later release may have more
		t.take(name, kv, isDeleted, heard)
	}
}

// probe returns etcd's revision.
func (m *Mirror) probe(ctx context.Context) (int64, error) {
	answer, err := m.Txn(ctx, nil, etcd.OpGet(m.prefix))
	if err != nil {
		return 0, err
	}
	return answer.Header.Revision, nil
}

func (m *Mirror) readAll(ctx context.Context) (int64, error) {
	// A scan is patient, so a bad member is found out first.
	if _, err := m.probe(ctx); err != nil {
		return 0, err
	}
	var all []*mvccpb.KeyValue
	revision, err := m.Scan(ctx, m.prefix, m.prefix, 0, func(kv *mvccpb.KeyValue) error {
		all = append(all, kv)
		return nil
	})
	if err != nil {
		return 0, err
	}
	m.update(func() {
		for _, t := range m.tables {
			t.clear()
		}
		for _, kv := range all {
			m.take(kv, false, time.Time{})
		}
		m.revision = revision
		m.lostAt = time.Time{}
	})
	return revision, nil
}

var errDoubt = errors.New("the watch may have missed something")

func (m *Mirror) follow(ctx context.Context, revision int64) error {
	const longestPause = 2*conn.Timeout + time.Second
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	started, hasMoved := m.Watch(ctx, m.prefix, revision+1)
	var answers etcd.WatchChan
	tick := time.Tick(time.Second)
	for probed := time.Now(); ; {
		select {
		case answers = <-started:
		case <-tick:
			now, err := m.probe(ctx)
			if err != nil || now < revision || hasMoved() || time.Since(probed) > longestPause {
				return errDoubt
			}
			probed = time.Now()
		case answer, open := <-answers:
			if !open || answer.Err() != nil || time.Since(probed) > longestPause {
				return errDoubt
			}
			m.update(func() {
				for _, e := range answer.Events {
					m.take(e.Kv, e.Type == etcd.EventTypeDelete, time.Now())
					revision = e.Kv.ModRevision
				}
				m.revision = revision
			})
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
