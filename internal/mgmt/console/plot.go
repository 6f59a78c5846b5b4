package console

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"softwired/internal/api"
)

// A plot is lines over the last hour, or over less while no relay has run that long. It is drawn 1,000 units wide and
// 200 high.
type plot struct {
	Title, Unit string
	Top         float64 // the value at the upper edge
	Minutes     int
	Lines       []line
}

type line struct {
	Name   string
	Now    float64
	Points string
}

// A series is a value for each ten seconds, the newest first.
type series []float64

// add adds to the value of an interval. Every relay's newest counts as the same, although they end at different times.
func (s series) add(age int, value float64) series {
	s = append(s, make(series, max(age+1-len(s), 0))...)
	s[age] += value
	return s
}

// plotsOf adds up the relays' traffic, and their drops by reason.
func plotsOf(relays []api.RelayOverview) (traffic, drops plot) {
	const mostReasons = 4
	var down, up series
	reasons := map[string]series{}
	totals := map[string]float64{}
	for i := range relays {
		for at, interval := range relays[i].Hour {
			age := len(relays[i].Hour) - 1 - at
			down = down.add(age, interval.DownBitsPerSecond)
			up = up.add(age, interval.UpBitsPerSecond)
			for reason, rate := range interval.Reasons {
				reasons[reason] = reasons[reason].add(age, rate)
				totals[reason] += rate
			}
		}
	}
	names := slices.SortedFunc(maps.Keys(totals), func(a, b string) int {
		return cmp.Or(cmp.Compare(totals[b], totals[a]), cmp.Compare(a, b))
	})
	if len(names) > mostReasons+1 {
		for _, name := range names[mostReasons:] {
			for age, rate := range reasons[name] {
				reasons["all others"] = reasons["all others"].add(age, rate)
			}
		}
		names = append(names[:mostReasons], "all others")
	}
	directions := map[string]series{"to homes": down, "from homes": up}
	return newPlot("Traffic", "bit/s", len(down), []string{"to homes", "from homes"}, directions),
		newPlot("Drops", "pps", len(down), names, reasons)
}

func newPlot(title, unit string, intervals int, names []string, all map[string]series) plot {
	p := plot{Title: title, Unit: unit, Top: 1, Minutes: max((intervals+5)/6, 1)}
	if intervals == 0 {
		return p
	}
	for _, name := range names {
		p.Top = max(p.Top, roundUp(slices.Max(all[name])))
	}
	for _, name := range names {
		values := all[name].add(intervals-1, 0)
		var points strings.Builder
		step := 1000 / float64(6*p.Minutes)
		y := func(age int) float64 { return 200 - 200*values[age]/p.Top }
		fmt.Fprintf(&points, "1000,%.1f", y(0))
		for age := range values {
			fmt.Fprintf(&points, " %.1f,%.1f", 1000-step*(float64(age)+0.5), y(age))
		}
		p.Lines = append(p.Lines, line{name, values[0], points.String()})
	}
	return p
}

// roundUp returns the next of 1, 2, 5, 10, 20 and so on.
func roundUp(value float64) float64 {
	decade := math.Pow10(int(math.Log10(max(value, 1))))
	for _, factor := range []float64{1, 2, 5} {
		if value <= factor*decade {
			return factor * decade
		}
	}
	return 10 * decade
}
