package lookup

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"softwired/rules"
)

const wantQuery = "an address and a port up to 65535, as in 192.0.2.18:1232, or a prefix, as in 2001:db8:12:3400::/56"

// Parse reads a query. An address is a prefix of full length, and the port may be rules.NoPort.
func Parse(text string) (netip.Prefix, int, error) {
	if both, err := netip.ParseAddrPort(text); err == nil { // the usual case comes first, since each error costs
		return single(both.Addr()), int(both.Port()), nil
	}
	if p, err := netip.ParsePrefix(text); err == nil {
		return p, rules.NoPort, nil
	}
	if a, err := netip.ParseAddr(text); err == nil {
		return single(a), rules.NoPort, nil
	}
	both, err := netip.ParseAddrPort(strings.Join(strings.Fields(text), ":"))
	if err != nil {
		return netip.Prefix{}, 0, fmt.Errorf("%.80q cannot be read; write %s", text, wantQuery)
	}
	return single(both.Addr()), int(both.Port()), nil
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a.Unmap(), a.Unmap().BitLen()) }

var (
	likeAnAddress = regexp.MustCompile(`^\[?(\d+\.\d+\.\d+|[[:xdigit:]]*:[[:xdigit:]]*:)`)
	// The port may follow a word, a dot as in tcpdump, or a # as in BIND's log.
	pastedIPv4 = regexp.MustCompile(`(?i)^(?:\w+://)?(\d+\.\d+\.\d+\.\d+)(?:(?:[ ,;:#.(]|port)+(\d+)\)?)?/?$`)
)

// IsName reports whether a query that Parse refuses can be a customer, and is no address with a slip in it.
func IsName(text string) bool {
	isDUID := strings.Count(text, ":") > 8
	return text != "" && (isDUID || !likeAnAddress.MatchString(text))
}

// Rearm undoes what reports do to keep an address from being clicked.
var Rearm = strings.NewReplacer("[.]", ".", "[:]", ":").Replace

// Unpaste returns a query without what comes with it from a ticket, a log or a web page.
func Unpaste(text string) string {
	visible := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, text)
	bare := strings.Trim(Rearm(strings.Join(strings.Fields(visible), " ")), ` "'“”<>,;.`)
	if m := pastedIPv4.FindStringSubmatch(bare); m != nil {
		return strings.TrimSuffix(m[1]+":"+m[2], ":")
	}
	for _, address := range []string{bare, strings.Trim(bare, "[]"), strings.ReplaceAll(bare, " /", "/")} {
		if _, _, err := Parse(address); err == nil {
			return address
		}
	}
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}
