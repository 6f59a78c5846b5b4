// Package timestamp reads times as logs, mail and flow tools write them, and refuses any that can be read two ways.
package timestamp

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	// Seconds, with a fraction or with the digits of milliseconds, microseconds or nanoseconds.
	unixTime = regexp.MustCompile(`^@?(?:(\d{9,10})(?:[.,](\d{1,9}))?|(\d{10})(\d{3}|\d{6}|\d{9}))$`)
	// ISO 8601 may leave out the colons, and web servers put one between the year and the hour.
	compactTime   = regexp.MustCompile(`^(\d{4}[-/.]?\d\d[-/.]?\d\d)[Tt_ ]?(\d\d):?(\d\d):?(\d\d)?($|[^:\d].*)`)
	webServerTime = regexp.MustCompile(`(/\d{4}):`)

	timeOfDay = regexp.MustCompile(
		`(?i)^(|.*?\D)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9})\d*)?)?(?: *([AP])\.?M\b\.?)?(.*)$`)
	// The year, or the whole date, may follow the time of day.
	laterDate = regexp.MustCompile(` (\d{4}|\d+[-/.]\d+[-/.]\d+)(?: |$)`)

	errSpelling = errors.New("cannot be read; write one such as 2026-12-22T21:03:00Z or 2026-12-22 22:03 +01:00, " +
		"or Unix seconds")
)

// Parse reads a date and a time of day, or Unix time. A time with no zone is UTC.
func Parse(text string) (time.Time, error) { return ParseIn(text, "") }

// ParseIn is Parse for a time whose zone may be given apart from it. If it has its own too, they must agree.
func ParseIn(text, zone string) (time.Time, error) {
	if t, isUsual := parseUsual(text); isUsual && zone == "" {
		return t, nil
	}
	clean := tidy(text)
	if m := unixTime.FindStringSubmatch(clean); m != nil {
		seconds, _ := strconv.ParseInt(m[1]+m[3], 10, 64)
		return time.Unix(seconds, int64(nanoseconds(m[2]+m[4]))).UTC(), nil
	}
	t, err := parseCalendar(clean, strings.TrimSpace(zone))
	if err != nil {
		return time.Time{}, fmt.Errorf("the time %.60q %w", text, err)
	}
	return t, nil
}

// parseUsual reads RFC 3339 in UTC, which is how most reports spell a time, and how all are passed on.
func parseUsual(text string) (t time.Time, ok bool) {
	if !strings.HasSuffix(text, "Z") {
		return t, false
	}
	t, err := time.Parse(time.RFC3339, text)
	return t, err == nil && t.Year() >= 2000 && t.Year() < 2100
}

func tidy(text string) string {
	clean := strings.Join(strings.Fields(text), " ")
	if strings.HasPrefix(clean, "[") {
		return strings.Trim(clean, "[]")
	}
	return clean
}

func parseCalendar(text, givenZone string) (time.Time, error) {
	wall, ownZone, err := readWallClock(text)
	if err != nil {
		return wall, err
	}
	if ownZone == "" {
		return inZone(wall, givenZone)
	}
	t, err := inZone(wall, ownZone)
	if err != nil || givenZone == "" {
		return t, err
	}
	if other, err := inZone(wall, givenZone); err != nil || !other.Equal(t) {
		return t, fmt.Errorf("can be read two ways, since its zone is also given as %.40q; remove one", givenZone)
	}
	return t, nil
}

// readWallClock returns what the writer's clock showed, as if that were UTC, and the text that names its zone.
func readWallClock(text string) (wall time.Time, zone string, err error) {
	if m := compactTime.FindStringSubmatch(text); m != nil {
		text = fmt.Sprintf("%s %s:%s:%02d%s", m[1], m[2], m[3], number(m[4]), m[5])
	}
	m := timeOfDay.FindStringSubmatch(webServerTime.ReplaceAllString(text, "$1 "))
	if m == nil {
		return wall, "", errSpelling
	}
	date, zone := m[1], m[7]
	if later := laterDate.FindStringSubmatch(zone); later != nil {
		date += " " + later[1]
		zone = strings.Replace(zone, later[0], " ", 1)
	}
	day, err := readDate(date)
	if err != nil {
		return wall, "", err
	}
	hour := number(m[2])
	minute := number(m[3])
	second := number(m[4])
	half := strings.ToUpper(m[6])
	isPastNoon := hour > 12
	if hour > 23 || minute > 59 || second > 60 || half == "A" && isPastNoon {
		return wall, "", errSpelling
	}
	if half != "" {
		hour %= 12
	}
	if half == "P" {
		hour += 12
	}
	second = min(second, 59) // a leap second
	wall = time.Date(day.Year(), day.Month(), day.Day(), hour, minute, second, nanoseconds(m[5]), time.UTC)
	return wall, strings.TrimSpace(zone), nil
}

// number returns 0 for no digits.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

func nanoseconds(fraction string) int { return number((fraction + "000000000")[:9]) }
