package timestamp

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
	_ "time/tzdata"
)

// An offset may be followed by the zone's name, which then adds nothing.
var offset = regexp.MustCompile(`(?i)^(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)? ?(\(.*\)|\[.*\]|[A-Z]+|[-+]\d+)?$`)

// places has a place that keeps each abbreviation. Those with two meanings, such as CST, IST and BST, are left out.
var places = map[string]string{
	"WET": "Europe/Lisbon", "WEST": "Europe/Lisbon",
	"CET": "Europe/Berlin", "CEST": "Europe/Berlin",
	"EET": "Europe/Athens", "EEST": "Europe/Athens",
	"EST": "America/New_York", "EDT": "America/New_York",
	"MST": "America/Denver", "MDT": "America/Denver",
	"AEST": "Australia/Sydney", "AEDT": "Australia/Sydney",
	"NZST": "Pacific/Auckland", "NZDT": "Pacific/Auckland",
	"PDT":  "America/Los_Angeles",
	"MSK":  "Europe/Moscow",
	"SAST": "Africa/Johannesburg",
	"HKT":  "Asia/Hong_Kong",
	"JST":  "Asia/Tokyo",
	"KST":  "Asia/Seoul",
}

func isUTC(zone string) bool {
	return slices.Contains([]string{"Z", "UT", "UTC", "GMT", "Z UTC", "Z GMT"}, strings.ToUpper(zone))
}

// inZone returns the moment at which the clocks of a zone showed a time.
func inZone(wall time.Time, zone string) (time.Time, error) {
	name := strings.Trim(zone, "()[]")
	if name == "" || isUTC(name) {
		return wall, nil
	}
	if m := offset.FindStringSubmatch(zone); m != nil {
		ahead := time.Duration(number(m[2]))*time.Hour + time.Duration(number(m[3]))*time.Minute
		switch {
		case ahead > MostAhead || number(m[3]) > 59:
			return wall, errSpelling
		case ahead != 0 && isUTC(m[4]):
			return wall, fmt.Errorf("can be read two ways, since it has both an offset and %s; remove one", m[4])
		case m[1] == "-":
			ahead = -ahead
		}
		return wall.Add(-ahead), nil
	}
	abbreviation := ""
	if place, ok := places[strings.ToUpper(name)]; ok {
		abbreviation = strings.ToUpper(name)
		name = place
	}
	place, err := time.LoadLocation(name)
	if err != nil || !strings.Contains(name, "/") {
		return wall, fmt.Errorf("cannot be read: the zone %.40q is unknown, or has several meanings; "+
			"write its offset, such as +01:00", zone)
	}
	moments := momentsAt(wall, place, abbreviation)
	if len(moments) != 1 {
		return wall, fmt.Errorf("can be read two ways, because of summer time in %s; "+
			"write its offset, such as +01:00", place)
	}
	return moments[0], nil
}

// momentsAt returns two moments for the hour that repeats when summer time ends. It returns none for the hour that is
// skipped, and for an abbreviation out of its season, since people write CET for either.
func momentsAt(wall time.Time, place *time.Location, abbreviation string) (moments []time.Time) {
	for _, days := range []int{-1, 1} {
		_, ahead := wall.AddDate(0, 0, days).In(place).Zone()
		t := wall.Add(-time.Duration(ahead) * time.Second)
		name, actual := t.In(place).Zone()
		if actual == ahead && (abbreviation == "" || abbreviation == name) {
			moments = append(moments, t)
		}
	}
	return slices.CompactFunc(moments, time.Time.Equal)
}

// vagueZones are names of zones that have several meanings, or whose offset depends on the season.
const vagueZones = "CST|CDT|PST|IST|BST|AST|ADT|GST|SGT|BRT|MEZ|MESZ|ET|CT|MT|PT|Eastern|Central|Mountain|Pacific"

var zoneInName = regexp.MustCompile(`(?:^|[ _.(\[])((?i:UTC|GMT)? ?[-+]\d\d?:?(?:\d\d)?|[A-Z][a-z]+/[A-Z][\w/-]+|(?i:` +
	strings.Join(slices.Sorted(maps.Keys(places)), "|") + "|" + vagueZones + `))(?:$|[ _)\]])|` +
	`((?i:UTC|GMT)(?: ?[-+]\d\d?:?(?:\d\d)?)?)`)

// CutZone returns the name of a column without the zone in it, as in "Time (EST)", and that zone.
func CutZone(name string) (plain, zone string) {
	for _, m := range zoneInName.FindAllStringSubmatchIndex(name, -1) {
		zone = strings.TrimSpace(string(zoneInName.ExpandString(nil, "$1$2", name, m)))
		if !strings.Contains(zone, "/") || IsZone(zone) { // Date/Time is no place
			return name[:m[0]] + name[m[1]:], zone
		}
	}
	return name, ""
}

// IsZone reports whether a name or an offset has one meaning.
func IsZone(zone string) bool {
	if _, isKnown := places[strings.ToUpper(zone)]; isKnown {
		return true
	}
	_, err := inZone(time.Date(2026, time.January, 15, 12, 0, 0, 0, time.UTC), zone)
	return err == nil
}
