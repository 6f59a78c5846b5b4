package logging

import (
	"strings"
	"testing"
)

func TestOnlyTheAuditHasEveryRepeat(t *testing.T) {
	var out strings.Builder
	log, err := New(&out, "json", "warn")
	if err != nil {
		t.Fatal(err)
	}
	for range 50 {
		log.Info("quiet")
		log.Warn("flood")
		log.Audit.Info("bound")
	}
	_ = log.Audit.Sync()
	for message, want := range map[string]int{"quiet": 0, "flood": repeats, "bound": 50} {
		if got := strings.Count(out.String(), `"msg":"`+message+`"`); got != want {
			t.Errorf("%q appears %d times, want %d", message, got, want)
		}
	}
}
