package timestamp

import (
	"slices"
	"strings"
	"time"
)

// MostAhead is how far the easternmost zone is ahead of UTC.
const MostAhead = 14 * time.Hour

// hoursAhead has every offset that some place keeps at some time of the year, the easternmost first.
var hoursAhead = []float64{
	14, 13.75, 13, 12.75, 12, 11, 10.5, 10, 9.5, 9, 8.75, 8, 7, 6.5, 6, 5.75, 5.5, 5, 4.5, 4, 3.5, 3, 2, 1, 0,
	-1, -2, -2.5, -3, -3.5, -4, -5, -6, -7, -8, -9, -9.5, -10, -11, -12,
}

func namesZone(text string) bool {
	if _, isUsual := parseUsual(text); isUsual {
		return true
	}
	clean := tidy(text)
	_, zone, _ := readWallClock(clean)
	return unixTime.MatchString(clean) || strings.Trim(zone, "()[]") != ""
}

// Moments returns those that a time may stand for, the earliest first. That is one, unless it names no zone.
func Moments(text string) ([]time.Time, error) {
	t, err := Parse(text)
	if err != nil || namesZone(text) {
		return []time.Time{t}, err
	}
	var all []time.Time
	for _, hours := range hoursAhead {
		all = append(all, t.Add(-time.Duration(hours*float64(time.Hour))))
	}
	return all, nil
}

// Restate spells a time as RFC 3339 does. zone is as for ParseIn, and usual counts if neither names one. If that is
// empty too, the result has no zone.
func Restate(text, zone, usual string) (string, error) {
	layout := time.RFC3339Nano
	if strings.TrimSpace(zone) == "" && !namesZone(text) {
		zone = usual
		if usual == "" {
			layout = strings.TrimSuffix(layout, "Z07:00")
		}
	}
	t, err := ParseIn(text, zone)
	return t.Format(layout), err
}

// Bounds returns the earliest and the latest moment that a time may stand for. They differ if it names no zone and
// usual is empty, and in the hour that repeats when summer time ends. usual also settles a zone of several meanings.
func Bounds(text, usual string) (earliest, latest time.Time, _ error) {
	restated, err := Restate(text, "", usual)
	if err == nil {
		moments, err := Moments(restated)
		return moments[0], moments[len(moments)-1], err
	}
	wall, zone, errWall := readWallClock(tidy(text))
	place, errPlace := time.LoadLocation(usual)
	if errWall != nil || errPlace != nil || usual == "" {
		return earliest, latest, err
	}
	moments := momentsAt(wall, place, zone)
	if len(moments) == 0 {
		return earliest, latest, err
	}
	return slices.MinFunc(moments, time.Time.Compare), slices.MaxFunc(moments, time.Time.Compare), nil
}
