package model

import (
	"errors"
	"fmt"
	"net"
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
