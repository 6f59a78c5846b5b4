package model

import (
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Or returns the value of a key, or fallback if the key was not given.
func Or[T any](value *T, fallback T) T {
	if value == nil {
		return fallback
	}
	return *value
}

// Day is the longest unit of a Duration.
const Day = 24 * time.Hour

// A Duration is written as text, such as "90m" or "180d".
type Duration time.Duration

// ParseDuration is time.ParseDuration, and also takes days, as in "7d".
func ParseDuration(text string) (time.Duration, error) {
	if days, ok := strings.CutSuffix(text, "d"); ok {
		n, err := strconv.ParseUint(days, 10, 16)
		return time.Duration(n) * Day, err
	}
	return time.ParseDuration(text)
}

// MarshalText writes whole days as such.
func (d Duration) MarshalText() ([]byte, error) {
	span := time.Duration(d)
	if span >= Day && span%Day == 0 {
		return fmt.Appendf(nil, "%dd", span/Day), nil
	}
	return []byte(span.String()), nil
}

// UnmarshalText reads what ParseDuration does.
func (d *Duration) UnmarshalText(text []byte) error {
	span, err := ParseDuration(string(text))
	*d = Duration(span)
	return err
}

// Cores are numbers of cores, or AutoCores.
type Cores []int

// AutoCores is written as "auto", and stands for all the cores that the process may use, but the first.
var AutoCores = Cores{math.MinInt32}

// IsAuto reports whether c is AutoCores.
func (c Cores) IsAuto() bool { return slices.Equal(c, AutoCores) }

// Among returns the cores of the workers, given those that the process may use. With none named, that is the last.
func (c Cores) Among(all []int) []int {
	switch {
	case c.IsAuto() && len(all) > 1:
		return all[1:]
	case c.IsAuto() || len(c) == 0:
		return all[max(len(all)-1, 0):]
	}
	return c
}

// MarshalTOML writes a list, or "auto".
func (c Cores) MarshalTOML() ([]byte, error) {
	if c.IsAuto() {
		return []byte(`"auto"`), nil
	}
	return []byte(strings.ReplaceAll(fmt.Sprint([]int(c)), " ", ", ")), nil
}

// A MAC is the address of one Ethernet station.
type MAC [6]byte

// MarshalText writes the address with colons.
func (m MAC) MarshalText() ([]byte, error) { return []byte(net.HardwareAddr(m[:]).String()), nil }

// UnmarshalText refuses the address of a group, and the one that is all zeros.
func (m *MAC) UnmarshalText(text []byte) error {
	const groupBit = 1
	mac, err := net.ParseMAC(string(text))
	if err != nil {
		return err
	}
	if len(mac) != len(m) || mac[0]&groupBit != 0 || MAC(mac) == (MAC{}) {
		return errors.New("it is no unicast Ethernet address")
	}
	*m = MAC(mac)
	return nil
}

// A PortRange is its first and its last port. It is written as "80" or "1900-1901".
type PortRange [2]uint16

// MarshalText writes a range of one port as that port.
func (r PortRange) MarshalText() ([]byte, error) {
	if r[0] == r[1] {
		return fmt.Append(nil, r[0]), nil
	}
	return fmt.Appendf(nil, "%d-%d", r[0], r[1]), nil
}

// UnmarshalText allows spaces around the dash.
func (r *PortRange) UnmarshalText(text []byte) error {
	from, to, isRange := strings.Cut(strings.ReplaceAll(string(text), " ", ""), "-")
	if !isRange {
		to = from
	}
	first, errFirst := strconv.ParseUint(from, 10, 16)
	last, errLast := strconv.ParseUint(to, 10, 16)
	if errFirst != nil || errLast != nil || first > last {
		return strconv.ErrRange
	}
	*r = PortRange{uint16(first), uint16(last)}
	return nil
}

// A BitRate is bits a second. It is written as "500k", "10M" or "1.5G".
type BitRate uint64

// WantBitRate says what a good BitRate looks like.
const WantBitRate = `bits a second, from 8k to 400G, such as "500k", "10M" or "1.5G"`

var (
	bitRate  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kKmMgG]?)(?:bit|bits|bit/s|bps|b/s)?$`)
	prefixes = map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
)

// UnmarshalText refuses "10MB", which may mean bytes.
func (r *BitRate) UnmarshalText(text []byte) error {
	parts := bitRate.FindStringSubmatch(string(text))
	if parts == nil {
		return strconv.ErrSyntax
	}
	number, _ := strconv.ParseFloat(parts[1], 64)
	number *= prefixes[strings.ToLower(parts[2])]
	if number < 8e3 || number > 400e9 {
		return strconv.ErrRange
	}
	*r = BitRate(math.Round(number))
	return nil
}

// MarshalText writes what String returns.
func (r BitRate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

func (r BitRate) String() string {
	for _, prefix := range []string{"G", "M"} {
		if unit := prefixes[strings.ToLower(prefix)]; float64(r) >= unit {
			return strconv.FormatFloat(float64(r)/unit, 'f', -1, 64) + prefix
		}
	}
	return strconv.FormatFloat(float64(r)/1e3, 'f', -1, 64) + "k"
}
