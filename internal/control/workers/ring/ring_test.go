package ring

import (
	"runtime"
	"testing"
)

func TestValuesCrossInOrder(t *testing.T) {
	const n = 20000
	r := New(4, func(*int) {})
	go func() {
		for i := 0; i < n; runtime.Gosched() {
			if r.Put(func(slot *int) { *slot = i }) {
				i++
			}
		}
	}()
	for want := 0; want < n; runtime.Gosched() {
		for got := range r.Drain {
			want++
			if *got != want-1 {
				t.Fatalf("got %d, want %d", *got, want-1)
			}
		}
	}
}
