package sessions

import (
	"strconv"
	"strings"

	"softwired/internal/tools/lookup/timestamp"
)

// noZone is the doubt about a time that may be in any zone.
const noZone = "its times name no zone; give that with --sessions-zone"

// A timeReader reads each hour's spelling only once, since that takes longer than all else in a record.
type timeReader struct {
	zone  string
	hours map[string]span
}

// read returns the moments that a time may stand for, which is one unless it has no zone.
func (t *timeReader) read(text string) (span, error) {
	hour := text
	seconds := 0
	if at := strings.IndexByte(text, ':'); at > 0 && len(text) >= at+6 && text[at+3] == ':' {
		minute, errMinute := strconv.ParseUint(text[at+1:at+3], 10, 6)
		second, errSecond := strconv.ParseUint(text[at+4:at+6], 10, 6)
		rest := text[at+6:]
		if strings.HasPrefix(rest, ".") {
			rest = strings.TrimLeft(rest[1:], "0123456789")
		}
		if errMinute == nil && errSecond == nil {
			hour = text[:at] + ":00:00" + rest
			seconds = int(60*minute + second)
		}
	} else if unix, err := strconv.ParseUint(text, 10, 32); err == nil {
		return span{int64(unix), int64(unix)}, nil
	}
	start, isKnown := t.hours[hour]
	if !isKnown {
		earliest, latest, err := timestamp.Bounds(hour, t.zone)
		if err != nil {
			return nothing, err
		}
		if t.hours == nil || len(t.hours) > 1<<16 {
			t.hours = map[string]span{}
		}
		start = span{earliest.Unix(), latest.Unix()}
		t.hours[hour] = start
	}
	return span{start.from + int64(seconds), start.until + int64(seconds)}, nil
}

// between gives a record the time from one moment until another, each of which may be known only roughly.
func (r *record) between(start, end span) {
	r.possible = span{start.from, end.until}
	r.sure = span{start.until, end.from}
	if start.until-start.from > 2*3600 {
		r.doubt = noZone
	}
	if end.from >= never {
		r.sure = nothing
		r.doubt = "it has no end"
	}
}

var noEnd = span{never, never}

func (s span) plus(seconds int64) span { return span{s.from + seconds, s.until + seconds} }
