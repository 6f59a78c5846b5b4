package lookup

import (
	"strings"
	"testing"
	"time"
)

func TestTimesAsReportsWriteThem(t *testing.T) {
	want := time.Date(2026, 12, 22, 21, 3, 0, 0, time.UTC)
	for _, text := range []string{
		"2026-12-22T21:03:00Z", "2026-12-22 21:03", "2026-12-22t22:03:00+01:00", "2026-12-22 16:03:00 -0500",
		"20261222T210300Z", "2026-12-22 21:03:00 UTC",
		"2026-12-23T02:33:00.000+05:30", "1797973380", "1797973380000", " 1797973380.0 ", "22.12.2026 21:03",
		"12/22/2026 9:03 PM", "2026/12/22 21:03:00",
	} {
		if got, err := ParseTime(text); err != nil || !got.Equal(want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"03/04/2026 10:00":     "2026-04-03 or 2026-03-04",
		"2026-12-22":           "cannot be read",
		"20261222":             "cannot be read",
		"2026-02-30 10:00":     "cannot be read",
		"2026-12-22 21:03 CET": "cannot be read",
		"":                     "cannot be read",
		"2026-12-22 25:03":     "cannot be read",
		"1.79797E+09":          "cannot be read",
	} {
		if got, err := ParseTime(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}
