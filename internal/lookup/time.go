package lookup

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	unixTime = regexp.MustCompile(`^(\d{9,10})(?:[.,](\d{1,9})|(\d{3}))?$`)
	// A date, with the year first or last; a time of day; and a zone.
	calendarTime = regexp.MustCompile(
		`^(?:(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)|(\d\d?)[-/.](\d\d?)[-/.](\d{4}))(?:T|,? +)?` +
			`(\d\d?):?(\d\d)(?::?(\d\d)(?:[.,](\d{1,9})\d*)?)? *(AM|PM)? *(?:Z|UTC|GMT)? ` +
			`*(?:([-+])(\d\d?):?(\d\d)?)?(?: *(?:UTC|GMT))?$`)
	dateAlone = regexp.MustCompile(`^(\d{8}|\d+[-/.]\d+[-/.]\d{1,4})$`)
)

// ParseTime reads ISO 8601, Unix seconds, or a date with the year last that can be read only one way.
// A time with no zone is UTC.
func ParseTime(text string) (time.Time, error) {
	clean := strings.ToUpper(strings.TrimSpace(text))
	number := func(digits string) int {
		n, _ := strconv.Atoi(digits) // none is 0
		return n
	}
	nanoseconds := func(fraction string) int { return number((fraction + "000000000")[:9]) }
	if m := unixTime.FindStringSubmatch(clean); m != nil {
		seconds, _ := strconv.ParseInt(m[1], 10, 64)
		return time.Unix(seconds, int64(nanoseconds(m[2]+m[3]))).UTC(), nil
	}
	unreadable := fmt.Errorf("the time %.60q cannot be read; write one such as 2026-12-22T21:03:00Z or 2026-12-22 "+
		"22:03 +01:00, or Unix seconds", text)
	m := calendarTime.FindStringSubmatch(clean)
	if m == nil || dateAlone.MatchString(clean) {
		return time.Time{}, unreadable
	}
	year := number(cmp.Or(m[1], m[6]))
	month := number(cmp.Or(m[2], m[5]))
	day := number(cmp.Or(m[3], m[4]))
	if m[6] != "" && month <= 12 && day <= 12 && month != day {
		return time.Time{}, fmt.Errorf("the date in %.60q can be read two ways; "+
			"write it as %d-%02d-%02d or %[2]d-%02[4]d-%02[3]d", text, year, month, day)
	}
	if m[6] != "" && month > 12 {
		month, day = day, month
	}
	hour := number(m[7])
	minute := number(m[8])
	second := number(m[9])
	if m[11] != "" && hour <= 12 {
		hour = hour%12 + 12*strings.Count(m[11], "P")
	}
	offset := number(m[12]+"1") * (3600*number(m[13]) + 60*number(m[14]))
	t := time.Date(year, time.Month(month), day, hour, minute, min(second, 59), nanoseconds(m[10]),
		time.FixedZone("", offset))
	// time.Date takes a 13th month or a 25th hour, and carries it over.
	carriedOver := int(t.Month()) != month || t.Day() != day || t.Hour() != hour || t.Minute() != minute
	if carriedOver || second > 60 || max(offset, -offset) > 14*3600 {
		return time.Time{}, unreadable
	}
	return t.UTC(), nil
}
