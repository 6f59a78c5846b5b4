package heap

import "testing"

var garbage []byte

func TestGarbageIsCollectedAfterAJobAndNotDuringIt(t *testing.T) {
	var c Collector
	c.TakeOver(func() {})
	collections := func() uint64 { return readMetric("/gc/cycles/total:gc-cycles") }
	before := collections()
	c.Job(func() {
		for range 100 {
			garbage = make([]byte, 1<<20)
		}
		c.CollectIfIdle()
		if collections() != before {
			t.Error("it collected during the job")
		}
	})
	if collections() == before || c.hasMuchGarbage() {
		t.Error("the garbage is still there")
	}
}
