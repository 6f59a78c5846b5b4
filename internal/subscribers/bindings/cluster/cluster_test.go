package cluster

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/testkit/member"
	"softwired/rules"
)

// These tests need one member. Partitions and restores are in deploy/lab.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A relay is a connection, and a copy of the bindings.
type relay struct {
	*Cluster
	t     *testing.T
	state State
	mark  store.Mark
	has   []bindings.Change
}

func join(t *testing.T, endpoints ...string) *relay {
	c, err := etcd.Open(etcd.Options{Etcd: endpoints, Prefix: t.Name() + "/"})
	must(t, err)
	t.Cleanup(c.Close)
	return (&relay{Cluster: New(c, "ams-1"), t: t}).reread()
}

func (r *relay) reread() *relay {
	var err error
	for end := time.Now().Add(time.Minute); !errors.Is(err, etcd.ErrReadAll); time.Sleep(20 * time.Millisecond) {
		r.state, err = r.Check(r.t.Context(), store.Mark{})
		if time.Now().After(end) {
			r.t.Fatal(err)
		}
	}
	r.has = nil
	r.mark, err = r.ReadAll(r.t.Context(), r.state, func(b *bindings.Record) {
		r.has = append(r.has, bindings.Change{Record: *b})
	})
	must(r.t, err)
	return r
}

func (r *relay) write(changes ...bindings.Change) error {
	_, err := r.Write(r.t.Context(), r.mark, nil, bindings.These(changes...))
	return err
}

func holder(host, psid int) bindings.Change {
	b := rules.Binding{
		IPv4:       [4]byte{192, 0, 2, byte(host)},
		IPv6:       netip.MustParseAddr("2001:db8::1").As16(),
		PSID:       uint16(psid),
		PSIDLength: 6,
	}
	return bindings.Change{Record: bindings.Record{Binding: b, Domain: "home"}}
}

func TestCluster(t *testing.T) {
	url := member.Start(t)

	t.Run("a copy that is behind may write only to other addresses", func(t *testing.T) {
		a, b := join(t, url), join(t, url)
		must(t, a.write(holder(1, 1)))
		must(t, b.write(holder(2, 1)))
		if err := b.write(holder(3, 1), holder(1, 2)); !errors.Is(err, ErrStale) {
			t.Errorf("got %v, want ErrStale", err)
		}
		if want := []bindings.Change{holder(1, 1), holder(2, 1)}; !slices.Equal(b.reread().has, want) {
			t.Errorf("etcd has %v, want %v", b.has, want)
		}
	})

	t.Run("a member that is away is passed over", func(t *testing.T) {
		must(t, join(t, member.FreeURL(t), url).write(holder(1, 1)))
	})

	t.Run("an import keeps others out, and reaches them whole", func(t *testing.T) {
		a, b := join(t, url), join(t, url)
		lock, err := a.Lock(t.Context(), a.mark)
		must(t, err)
		defer lock.Release()
		if err := b.write(holder(255, 1)); !errors.Is(err, ErrStale) {
			t.Errorf("under the lock: got %v, want ErrStale", err)
		}
		const n = 2*MaxChanges + 1
		_, err = a.Write(t.Context(), a.mark, lock, bindings.Changes{
			Len: n, At: func(i int) bindings.Change { return holder(i, 1) },
		})
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		f := &firstChanges{Reader: Reader{Cluster: b.Cluster, Mark: b.mark}, done: cancel}
		b.Follow(ctx, etcd.Under(b.Prefix), f)
		if f.count != n {
			t.Errorf("the first changes were %d, want %d", f.count, n)
		}
	})

	t.Run("an emptied etcd halts all until a reseed", func(t *testing.T) {
		a := join(t, url)
		must(t, a.write(holder(1, 1)))
		b := join(t, url)
		_, err := a.reread().Txn(t.Context(), nil, clientv3.OpDelete(a.Prefix, clientv3.WithPrefix()))
		must(t, err)
		for _, mark := range []store.Mark{a.mark, {}} {
			if _, err := a.Check(t.Context(), mark); !HasDiverged(err) {
				t.Errorf("with the mark %v: got %v, want ErrDiverged", mark, err)
			}
		}
		if err := b.write(holder(2, 1)); !errors.Is(err, ErrStale) {
			t.Errorf("while halted: got %v, want ErrStale", err)
		}
		must(t, a.Reseed(t.Context(), a.mark, State{}, bindings.These(a.has...)))
		if _, err := b.Check(t.Context(), b.mark); !errors.Is(err, etcd.ErrReadAll) {
			t.Errorf("after the reseed: got %v, want etcd.ErrReadAll", err)
		}
		if !slices.Equal(b.reread().has, []bindings.Change{holder(1, 1)}) {
			t.Errorf("etcd has %v", b.has)
		}
	})
}

// firstChanges follows a cluster until it has had some.
type firstChanges struct {
	Reader
	count int
	done  func()
}

func (f *firstChanges) Resume(context.Context, bool) (int64, error) { return f.Mark.Revision, nil }
func (*firstChanges) Interrupt(error, bool)                         {}

func (f *firstChanges) Apply(ctx context.Context, events []*clientv3.Event) error {
	changes, err := f.Read(ctx, events)
	if f.count == 0 && len(changes) > 0 {
		f.count = len(changes)
		f.done()
	}
	return err
}
