package heap

import "testing"

var garbage []byte

func collections() uint64 { return readMetric("/gc/cycles/total:gc-cycles") }

func TestGarbageIsCollectedAfterAJobAndNotDuringIt(t *testing.T) {
	var c Collector
	c.TakeOver(func() {})
	before := collections()
	c.Job(func() {
		for range garbageAllowedBusy>>20 + 10 {
			garbage = make([]byte, 1<<20)
		}
		c.CollectIfIdle()
		if collections() != before {
			t.Error("it collected during the job")
		}
	})
	if collections() == before || c.hasGarbage(garbageAllowed) {
		t.Error("the garbage is still there")
	}
}

func TestShortJobsInARowShareOneCollection(t *testing.T) {
	var c Collector
	c.TakeOver(func() {})
	before := collections()
	c.Job(func() {
		for range garbageAllowed>>20 + 10 {
			garbage = make([]byte, 1<<20)
		}
	})
	if collections() != before {
		t.Error("it collected after a short job")
	}
	c.lastJob.Add(-int64(quietAfter))
	c.CollectIfIdle()
	if collections() == before {
		t.Error("the garbage stayed once the jobs had stopped")
	}
}
