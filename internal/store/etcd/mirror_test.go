package etcd_test

import (
	"crypto/rand"
	"errors"
	"slices"
	"testing"

	"softwired/internal/store/etcd"
	"softwired/internal/testkit/member"
)

func TestAMirrorHasWhatWasThereAndWhatComes(t *testing.T) {
	endpoint := member.Start(t)
	open := func() (*etcd.Mirror, *etcd.Table[int]) {
		m := etcd.NewMirror(member.Connect(t, endpoint), "_test/", "_test/")
		table := etcd.NewTable[int](m, "_test/number/")
		go m.Run(t.Context())
		_ = m.Changed.Until(t.Context(), func() bool { return m.Lost() == 0 })
		return m, table
	}
	first, written := open()
	if err := first.Write(t.Context(), nil, written.Put("a", 1, 0), written.Put("b", 2, 0)); err != nil {
		t.Fatal(err)
	}
	second, read := open()
	stale := written.StillAt("b", written.Get("b").Revision)
	err := first.Write(t.Context(), stale, written.Put("b", 3, 0))
	read.Sync(t.Context())
	a, b := read.Get("a"), read.Get("b")
	if err != nil || a.Value != 1 || !a.Heard.IsZero() || b.Value != 3 || b.Heard.IsZero() {
		t.Errorf("%v, %+v", err, read.All())
	}
	if err := second.Write(t.Context(), stale, read.Delete("b")); !errors.Is(err, etcd.ErrNotMade) {
		t.Error("a write on a stale revision gave", err)
	}

	large := make([]byte, 3<<20) // twice what etcd takes at once
	_, _ = rand.Read(large)
	errPut := first.PutBlob(t.Context(), "large", large, 0)
	if got, err := second.Blob(t.Context(), "large"); errPut != nil || !slices.Equal(got, large) {
		t.Error(errPut, err)
	}
}
