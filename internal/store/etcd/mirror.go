package etcd

import (
	"cmp"
	"context"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/api"
	"softwired/internal/sys/wait"
)

// A Mirror keeps in memory the keys of some folders, whose values are JSON. It is safe for concurrent use, once its
// tables are made.
type Mirror struct {
	*Conn
	// Changed is notified of each change, of each second that passes while etcd answers, and of each failure.
	Changed wait.Signal

	keys   Range
	tables map[string]table // by their folders

	mu       sync.Mutex
	revision int64
	lostAt   time.Time // when it last stopped following; zero while it follows
	probedAt time.Time // only Run touches this
}

// A table is a Table of any type. Hold Mirror.mu.
type table interface {
	clear()
	take(name string, kv *mvccpb.KeyValue, isDeleted bool, heard time.Time)
}

// NewMirror returns a mirror of the folders from first to last, such as "_fleet/".
func NewMirror(c *Conn, first, last string) *Mirror {
	keys := Range{c.Prefix + first, Under(c.Prefix + last).End}
	return &Mirror{Conn: c, keys: keys, tables: map[string]table{}, lostAt: time.Now()}
}

// Run follows etcd until ctx ends.
func (m *Mirror) Run(ctx context.Context) { m.Follow(ctx, m.keys, mirrorFollower{m}) }

// Lost returns for how long the mirror has not been following etcd, or 0 if it is.
func (m *Mirror) Lost() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.lostAt.IsZero() {
		return 0
	}
	return max(time.Since(m.lostAt), 1)
}

// InTouch returns an error unless the mirror is following etcd, or soon is.
func (m *Mirror) InTouch(ctx context.Context) error {
	if m.Changed.Within(ctx, Timeout, func() bool { return m.Lost() == 0 }) {
		return nil
	}
	return api.Errorf(api.Unavailable,
		"etcd is away, so this relay cannot see the fleet; it forwards from its own copy. See softwired status")
}

// Write makes a transaction, and waits until the mirror shows it. At least one operation must change a mirrored key.
func (m *Mirror) Write(ctx context.Context, conditions []Cmp, ops ...Op) error {
	revision, err := m.Commit(ctx, conditions, ops...)
	if err == nil {
		m.await(ctx, revision) // it is made either way
	}
	return err
}

func (m *Mirror) await(ctx context.Context, revision int64) {
	const patience = 3 * Timeout // a mirror that has fallen behind reads all again
	m.Changed.Within(ctx, patience, func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.revision >= revision
	})
}

// update makes a change under the lock, and wakes those who wait for one.
func (m *Mirror) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	m.Changed.Notify()
}

func (m *Mirror) take(kv *mvccpb.KeyValue, isDeleted bool, heard time.Time) {
	for folder, t := range m.tables {
		if name, isIts := strings.CutPrefix(string(kv.Key), folder); isIts {
			t.take(name, kv, isDeleted, heard)
		}
	}
}

// A mirrorFollower reads all again after any doubt, since etcd may have been restored meanwhile.
type mirrorFollower struct{ *Mirror }

// probe returns etcd's revision.
func (m mirrorFollower) probe(ctx context.Context) (int64, error) {
	answer, err := m.Txn(ctx, nil, clientv3.OpGet(m.keys.From))
	if err != nil {
		return 0, err
	}
	return answer.Header.Revision, nil
}

func (m mirrorFollower) Resume(ctx context.Context, _ bool) (int64, error) {
	// A scan is patient, so a bad member is found out first.
	if _, err := m.probe(ctx); err != nil {
		return 0, err
	}
	var all []*mvccpb.KeyValue
	revision, err := m.Scan(ctx, m.keys, 0, func(kv *mvccpb.KeyValue) error {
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
	m.probedAt = time.Now()
	return revision, nil
}

func (m mirrorFollower) Apply(ctx context.Context, events []*clientv3.Event) error {
	const longestPause = 2*Timeout + time.Second
	isLate := func() bool { return time.Since(m.probedAt) > longestPause }
	if len(events) == 0 {
		if now, err := m.probe(ctx); err != nil || now < m.revision || isLate() {
			return cmp.Or(err, ErrReadAll)
		}
		m.probedAt = time.Now()
	}
	if isLate() {
		return ErrReadAll
	}
	m.update(func() {
		for _, e := range events {
			m.take(e.Kv, e.Type == clientv3.EventTypeDelete, time.Now())
			m.revision = e.Kv.ModRevision
		}
	})
	return nil
}

// Interrupt leaves it to the bindings' follower to say what is wrong with etcd.
func (m mirrorFollower) Interrupt(error, bool) {
	m.update(func() { m.lostAt = cmp.Or(m.lostAt, time.Now()) })
}
