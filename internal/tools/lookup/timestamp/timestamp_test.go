package timestamp

import (
	"strings"
	"testing"
	"time"
)

var want = time.Date(2026, 12, 22, 21, 3, 0, 0, time.UTC)

func TestTimesAsReportsWriteThem(t *testing.T) {
	for _, text := range []string{
		"2026-12-22T21:03:00Z", "2026-12-22 21:03", "2026-12-22t22:03:00+01:00", "2026-12-22 16:03:00 -0500",
		"20261222T210300Z", "20261222210300", "202612222103", "2026-12-22 21:03:00 UTC", "2026-12-22_21:03:00",
		"2026-12-23T02:33:00.000+05:30", "2026/12/22 21:03:00", "2026/12/22T21:03:00.000", "2026-12-22 22:03 UTC+1",
		"1797973380", "1797973380000", "1797973380000000", "1797973380000000000", " 1797973380.0 ", "@1797973380",
		"22.12.2026 21:03", "12/22/2026 9:03 PM", "12/22/2026-21:03:00.000000", "21:03:00 22/12/2026",
		"Tue, 22 Dec 2026 21:03:00 +0000", "Tue, 22 Dec 2026 22:03:00 +0100 (CET)", "22 Dec 2026 16:03 EST",
		"Tuesday, 22-Dec-26 21:03:00 GMT", "[22/Dec/2026:22:03:00 +0100]", "22-Dec-2026 21:03:00.000",
		"Tue Dec 22 21:03:00 2026", "Tue Dec 22 22:03:00 CET 2026", "Tue Dec 22 22:03:00 2026 +0100",
		"Tue 22 Dec 2026 09:03:00 PM UTC", "Dec 22, 2026 @ 21:03:00.000", "December 22nd, 2026 at 9:03 p.m.",
		"Tue Dec 22 2026 22:03:00 GMT+0100 (Central European Standard Time)", "2026-12-22 22:03:00 +0100 CET",
		"2026-12-22T22:03:00+01:00[Europe/Paris]", "2026-12-22 22:03 Europe/Berlin", "2026-Dec-22 21:03",
		"2026-12-22 21:03:00 +0000 UTC", "2026-12-22 22:03:00+01", "20261222 21:03:00",
	} {
		if got, err := Parse(text); err != nil || !got.Equal(want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestDoubtfulTimesAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"03/04/2026 10:00":                "2026-04-03 or 2026-03-04",
		"2026-12-22":                      "cannot be read",
		"20261222":                        "cannot be read",
		"2026-02-30 10:00":                "cannot be read",
		"":                                "cannot be read",
		"2026-12-22 25:03":                "cannot be read",
		"2026-12-22 13:03 AM":             "cannot be read",
		"1.79797E+09":                     "cannot be read",
		"2026-12-22 21:03 CST":            "several meanings",
		"2026-12-22 21:03 Local":          "several meanings",
		"2026-12-22T21:03:00Z +01:00":     "cannot be read",
		"2026-12-22 21:03 +01:00 UTC":     "two ways",
		"2026-07-22 21:03 CET":            "summer time",
		"2026-10-25 02:30 Europe/Berlin":  "summer time",
		"Dec 22 21:03:00":                 "needs a year",
		"22/12/26 21:03":                  "needs a year",
		"Mon, 22 Dec 2026 21:03:00 +0000": "is a Tuesday",
	} {
		if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestAZoneBesideATime(t *testing.T) {
	for _, text := range []string{"2026-12-22 22:03", "2026-12-22T22:03:00+01:00", "1797973380"} {
		for _, zone := range []string{"+01:00", "CET", "Europe/Paris", "GMT+1"} {
			if got, err := ParseIn(text, zone); err != nil || !got.Equal(want) {
				t.Errorf("%q in %q: %v, %v", text, zone, got, err)
			}
		}
	}
	if got, err := ParseIn("2026-12-22T12:00:00Z", "+01:00"); err == nil {
		t.Error(got)
	}
}

func FuzzTimes(f *testing.F) {
	f.Add("Tue, 22 Dec 2026 22:03:00 +0100 (CET)", "CET")
	f.Fuzz(func(t *testing.T, text, zone string) {
		got, err := ParseIn(text, zone)
		if err != nil || got.Year() < 1 || got.Year() > 9999 {
			return
		}
		if again, err := Parse(got.Format(time.RFC3339Nano)); err != nil || !again.Equal(got) {
			t.Error(got, again, err)
		}
	})
}
