package config

import (
	"encoding"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"softwired/internal/config/model"
)

// What a good value looks like, for the keys whose meaning is checked by Validate.
const (
	wantListen       = `an address and port, such as "[::]:8443"`
	wantIdleSleep    = `a time of at most 100ms, such as "1ms"`
	wantMetrics      = `an address and port, such as "127.0.0.1:9464"`
	wantCollector    = `an address, with a port if that is not 6343, such as "192.0.2.10:6343"`
	wantServer       = `the server's IPv4 address, and its port if not 67, such as "192.0.2.10"`
	wantRelayAddress = `an IPv4 address of this host, such as "192.0.2.11"`
	wantForward      = `an IPv4 address and port, such as "192.168.1.2:80"`
	wantInterface    = `an interface's name, of at most 15 letters, digits and dashes`
)

// A version is an IP version.
type version int

const anyVersion version = 0

var (
	wantAddress = map[version]string{
		anyVersion: `an address with no length`,
		4:          `an IPv4 address such as "192.0.2.7"`,
		6:          `an IPv6 address such as "2001:db8::1"`,
	}
	exampleAddress = map[version]string{4: "198.51.100.1/24", 6: "2001:db8:eeee:6::1/64"}
)

func wantOwnAddress(v version) string {
	return fmt.Sprintf("the port's IPv%d address and its length, such as %q", v, exampleAddress[v])
}

// A form is how a value is written as text.
type form struct {
	want   string // what a good one looks like
	parse  func(string) (any, error)
	number string // if it may be written as a number too, the format that turns that into text
}

func formOf[T any](want string, parse func(string) (T, error)) form {
	return form{want: want, parse: func(text string) (any, error) { return parse(text) }}
}

func (f form) orNumber(format string) form {
	f.number = format
	return f
}

const wantPrefix = `an address and its length, such as "192.0.2.0/24" or "2001:db8::/40", with no leading zeros`

// forms has one for each type of the model, and one for each name that a field's tag form can give instead.
var forms = map[string]form{
	"string":        formOf(`text`, func(text string) (string, error) { return text, nil }),
	"netip.Addr":    formOf(wantAddress[anyVersion], netip.ParseAddr),
	"netip.Prefix":  formOf(wantPrefix, netip.ParsePrefix),
	"model.BitRate": formOf(model.WantBitRate, unmarshal[model.BitRate]),
	"model.MAC":     formOf(`a unicast MAC address, such as "02:00:00:00:04:01"`, unmarshal[model.MAC]),
	"model.Duration": formOf(`a time with its unit, such as "90m", "12h" or "180d"`,
		unmarshal[model.Duration]).orNumber("%ds"),
	"model.PortRange": formOf(`a port up to 65535, or a range such as "1900-1901", the lower first`,
		unmarshal[model.PortRange]).orNumber("%d"),

	"name":          formOf("a name, or remove the key", parseName),
	"word":          formOf("a word, or remove the key", parseWord),
	"protocol":      formOf(`a name such as "udp", or a number`, parseWord).orNumber("%d"),
	"interface":     formOf(wantInterface, parseName),
	"listen":        formOf(wantListen, parseName),
	"metrics":       formOf(wantMetrics, parseName),
	"idle_sleep":    formOf(wantIdleSleep, unmarshal[model.Duration]),
	"ipv4":          formOf(wantAddress[4], netip.ParseAddr),
	"ipv6":          formOf(wantAddress[6], netip.ParseAddr),
	"relay_address": formOf(wantRelayAddress, netip.ParseAddr),
	"own_ipv4":      formOf(wantOwnAddress(4), netip.ParsePrefix),
	"own_ipv6":      formOf(wantOwnAddress(6), netip.ParsePrefix),
	"network":       formOf(wantPrefix, parseNetwork),
	"delegated": formOf(`the delegated prefix, such as "2001:db8:12:3400::/56", or this host's address`,
		parseDelegated),
	"forward":   formOf(wantForward, netip.ParseAddrPort),
	"collector": formOf(wantCollector, withDefaultPort("6343")),
	"server":    formOf(wantServer, withDefaultPort("67")),
}

// unmarshal parses one of the model's own types.
func unmarshal[T any](text string) (value T, err error) {
	err = any(&value).(encoding.TextUnmarshaler).UnmarshalText([]byte(text))
	return value, err
}

// parseName refuses empty text, which would look as if the key were absent.
func parseName(text string) (string, error) {
	if text == "" {
		return "", errors.New("it is empty")
	}
	return text, nil
}

// parseWord reads one of a few fixed words, such as a mode, in letters of any size.
func parseWord(text string) (string, error) { return parseName(strings.ToLower(text)) }

// parseDelegated takes an address for the prefix that holds only it.
func parseDelegated(text string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	return netip.ParsePrefix(text)
}

// parseNetwork is the same, but refuses an address with a zone.
func parseNetwork(text string) (netip.Prefix, error) {
	if strings.Contains(text, "%") {
		return netip.Prefix{}, errors.New("it has a zone")
	}
	return parseDelegated(text)
}

// withDefaultPort returns a parser of an address and port, which takes an address alone too.
func withDefaultPort(port string) func(string) (netip.AddrPort, error) {
	return func(text string) (netip.AddrPort, error) {
		if _, err := netip.ParseAddr(text); err == nil {
			text = net.JoinHostPort(text, port)
		}
		return netip.ParseAddrPort(text)
	}
}
