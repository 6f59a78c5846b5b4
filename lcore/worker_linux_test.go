package lcore

import (
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
)

// endless has one good frame at every poll, and room to send every other.
type endless struct {
	frame, buffer []byte
	polls         int
	flood         [][]byte // if set, a full burst of these in place of the frame
	block         chan struct{}
	blocking      atomic.Bool
}

func (*endless) Attach() error { return nil }
func (*endless) Detach()       {}
func (*endless) Devices() int  { return 1 }

func (q *endless) Receive(_ int, b *pktio.Burst) {
	q.polls++
	if q.blocking.Load() {
		<-q.block
	}
	b.Reset()
	b.Links = pktio.OnLink(1)
	if q.flood == nil {
		q.buffer = b.Load(q.buffer, q.frame)
	}
	for _, frame := range q.flood {
		q.buffer = b.Load(q.buffer, frame)
	}
}

func (q *endless) Send(*pktio.Burst) int { return q.polls % 2 }

func start(t *testing.T) (*Worker, *endless) {
	c, err := config.Load("../deploy/examples/map-t.toml")
	if err != nil {
		t.Fatal(err)
	}
	port := relay.Link{MAC: [6]byte{2}, GatewayMAC: [6]byte{4}, MTU: 1500, Carries: pktio.Internet | pktio.Access}
	var setup atomic.Pointer[relay.Setup]
	setup.Store(relay.NewSetup(c.Table, []relay.Link{port}, nil))
	q := &endless{
		frame: craft.Link{Dst: port.MAC}.Frame(craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil)),
		block: make(chan struct{}),
	}
	w, err := Start(Options{Core: slices.Max(Cores()), Queues: q, Setup: &setup})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := w.Stop(); err != nil {
			t.Error(err)
		}
	})
	return w, q
}

func TestAWorkerIsPinnedAndCountsWhatItCannotSend(t *testing.T) {
	w, _ := start(t)
	var cores []int
	var s Stats
	for s.Received < 100 {
		if err := w.Read(&s); err != nil {
			t.Fatal(err)
		}
	}
	_ = w.Do(func(*relay.Engine) { cores = Cores() })
	full := s.Dropped[slices.Index(relay.DropReasons(), "tx_full")]
	if s.Forwarded != s.Received/2 || full != s.Received-s.Forwarded || len(cores) != 1 {
		t.Errorf("%+v on cores %v", s, cores)
	}
}

func TestAWorkerThatNeverCatchesUpSheds(t *testing.T) {
	if testing.Short() {
		return // under the race detector it cannot take in enough to shed
	}
	w, q := start(t)
	last := craft.Fragments(craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, make([]byte, 40)), 24, 1)[1]
	for id := uint16(0); id < 5000; id++ { // one ID could be among the lucky
		last[5] = byte(id)
		frame := craft.Link{Dst: [6]byte{2}}.Frame(craft.Mend(last))
		_ = w.Do(func(*relay.Engine) { q.flood = slices.Repeat([][]byte{frame}, pktio.MaxBurst) })
		time.Sleep(time.Millisecond)
		var s Stats
		if w.Read(&s) == nil && s.Dropped[slices.Index(relay.DropReasons(), "fragment_shed")] > 0 && s.Overloaded > 0 {
			return
		}
	}
	t.Error("nothing was shed")
}

func TestAStuckWorkerIsNoticed(t *testing.T) {
	w, q := start(t)
	_ = w.Do(func(*relay.Engine) { q.blocking.Store(true) })
	err := w.Do(func(*relay.Engine) { t.Error("a request that was given up on ran") })
	close(q.block)
	if err == nil {
		t.Error("it seemed to answer")
	}
}

// Preemption makes the thread give up its core a hundred times a second.
func TestAWorkerIsPreemptedOnlyIfTheBuildSaysSo(t *testing.T) {
	w, _ := start(t)
	waits := func() int64 {
		var usage unix.Rusage
		_ = w.Do(func(*relay.Engine) { _ = unix.Getrusage(unix.RUSAGE_THREAD, &usage) })
		return int64(usage.Nvcsw) //nolint:unconvert // it is narrower on some machines
	}
	fewest := int64(1 << 30)
	for try := 0; try < 50 && fewest > 0; try++ { // a busy machine can keep the worker from renewing its slice
		before := waits()
		time.Sleep(100 * time.Millisecond)
		fewest = min(fewest, waits()-before)
	}
	if (fewest > 0) != Preempted {
		t.Errorf("it waited %d times, and Preempted is %v; check the offsets of timeslice.Renew for %s",
			fewest, Preempted, runtime.Version())
	}
}
