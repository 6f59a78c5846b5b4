package history

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/wait"
	"softwired/rules"
)

const (
	// recordEvery is how much of the history a relay that is killed can lose.
	recordEvery = 50 * time.Millisecond
	// maxLag is how far behind its cluster a relay may be, and still count as in step.
	maxLag = 3 * time.Second
)

// An Agreement says whether a relay's config gives each subscriber what every other relay's does.
type Agreement int32

// The history records while it agrees. A time out of touch counts too, if it is found to agree afterwards.
const (
	Agrees Agreement = iota
	OutOfTouch
	Disagrees
)

// A checkpoint is the revision of the cluster's last change, as it was at some moment.
type checkpoint struct {
	head  int64
	at    time.Time
	stamp int64
}

func (c checkpoint) isRecent() bool { return time.Since(c.at) <= maxLag }

// A Recorder keeps the history of a running relay, and knows when the relay is seeing every change. It shares the
// lock of the binding store. The methods that the store's writer calls say that they need it; the others take it.
type Recorder struct {
	lock        sync.Locker
	history     *History // nil if none is kept
	clock       clock.Source
	isClustered bool

	agreement Agreement
	inStep    checkpoint // the last that the store has reached
	pending   checkpoint // one that it has not, if any
	heard     wait.Signal

	writeFailure, recordFailure error // what has failed last, if it has not worked since
}

// NewRecorder lets the relay go on without a history if that cannot be opened, since forwarding matters more.
func NewRecorder(o Options, lock sync.Locker, isClustered bool) *Recorder {
	r := &Recorder{lock: lock, clock: o.Clock, isClustered: isClustered}
	if o.Keep == 0 {
		o.Store.StopLogging()
		Interrupt(o)
		return r
	}
	r.history, r.writeFailure = Open(o)
	if r.history != nil {
		o.Store.Stamp = r.history.Stamp
	}
	return r
}

// Run notes many times a second that the relay is still running, until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	wait.Every(ctx, recordEvery, func() {
		r.lock.Lock()
		defer r.lock.Unlock()
		r.Record()
	})
}

// SetAgreement takes effect at once, so that even a brief disagreement is seen.
func (r *Recorder) SetAgreement(a Agreement) {
	r.lock.Lock()
	defer r.lock.Unlock()
	if a != r.agreement {
		r.agreement = a
		r.Record()
	}
}

// Answer says how things stood.
func (r *Recorder) Answer(questions []Question) {
	if r.history == nil {
		why := unknown("%v", cmp.Or(r.writeFailure, errNoHistory))
		for i := range questions {
			questions[i].Err = why
		}
		return
	}
	now := r.clock().Wall
	newest := maxLag
	for i := range questions {
		if ago := now.Sub(questions[i].At); ago > -time.Minute {
			newest = min(newest, max(ago, 0))
		}
	}
	if r.isClustered && newest < maxLag {
		r.awaitWord(time.Now().Add(-newest))
	}
	r.history.Answer(upToDate{r}, questions)
}

// Outline says what bears on a span of time.
func (r *Recorder) Outline(s *Search) (Outline, error) {
	if r.history == nil {
		return Outline{}, nil // Answer says why for each question
	}
	return r.history.Outline(upToDate{r}, s)
}

var errNoHistory = errors.New("this relay keeps no history; set history under [management]")

// awaitWord waits until it is known whether the store was in step at a moment that has only just passed.
func (r *Recorder) awaitWord(of time.Time) {
	_ = r.heard.Until(context.Background(), func() bool {
		r.lock.Lock()
		defer r.lock.Unlock()
		if r.inStep.at.After(of) || !r.inStep.isRecent() {
			return true
		}
		r.heard.NotifyWithin(maxLag - time.Since(r.inStep.at))
		return false
	})
}

// upToDate is the lock. Whoever takes it finds the history up to date.
type upToDate struct{ *Recorder }

func (r upToDate) Lock() {
	r.lock.Lock()
	r.Record()
}

func (r upToDate) Unlock() { r.lock.Unlock() }

// Record notes that the relay is still running. Hold the lock.
func (r *Recorder) Record() {
	if r.history == nil {
		return
	}
	if r.isClustered {
		r.history.Confirm(r.inStep.stamp)
	}
	inStep := !r.isClustered || r.inStep.isRecent()
	if r.agreement == Disagrees {
		r.history.Break()
	} else if !inStep {
		r.history.Retract(r.inStep.stamp)
	}
	r.recordFailure = r.history.Record(r.agreement == Agrees && inStep)
}

// Prepare returns what to call once a config's table is in use. Hold the lock for both.
func (r *Recorder) Prepare(table *rules.Table) func() {
	if r.history == nil {
		return func() {}
	}
	write := r.history.Prepare(table)
	return func() {
		r.writeFailure = write()
		r.Record()
	}
}

// NoteHead takes the revision that the store has, and that of the cluster's last change as it is now. Hold the lock.
func (r *Recorder) NoteHead(stored, head int64) {
	now := checkpoint{head: head, at: time.Now()}
	if r.history != nil {
		now.stamp = r.history.Stamp()
	}
	switch {
	case stored >= head:
		r.inStep = now
		r.pending = checkpoint{}
	case r.pending == checkpoint{}:
		r.pending = now
	case stored >= r.pending.head: // changes come without a pause
		r.inStep = r.pending
		r.pending = now
	}
	r.Record()
	r.heard.Notify()
}

// WhenMade returns when a change that the cluster brings now was made. If it comes late, that is at some point since
// the store was last in step. Hold the lock.
func (r *Recorder) WhenMade() (when bindings.When) {
	if !r.inStep.isRecent() {
		when.Earliest = r.inStep.stamp
	}
	return when
}

// NoteGap says that a binding may have come and gone without a trace since the store was last in step. Hold the lock.
func (r *Recorder) NoteGap() {
	if r.history != nil {
		r.history.Retract(r.inStep.stamp)
		_ = r.history.Record(false) // the next record reports a failure
		r.history.Break()
	}
	r.inStep = checkpoint{}
	r.pending = checkpoint{}
}

// Maintain writes what a full disk kept from being written, and prunes. Hold the lock.
func (r *Recorder) Maintain() {
	if r.history != nil {
		r.writeFailure = r.history.Maintain()
		r.Record()
	}
}

// Fault says why the history is not being kept, or is empty. Hold the lock.
func (r *Recorder) Fault() string {
	if err := cmp.Or(r.writeFailure, r.recordFailure); err != nil {
		return "the history of holders is not being kept: " + err.Error()
	}
	return ""
}

// Close closes the file. Hold the lock.
func (r *Recorder) Close() {
	if r.history != nil {
		r.Record()
		r.history.Close()
	}
}
