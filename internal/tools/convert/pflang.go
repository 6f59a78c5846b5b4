package convert

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/config/model"
)

// addFilter gives the filter a name that no other has.
func (r *Result) addFilter(name, side, action string, f model.Filter) {
	f.Name = name
	if slices.ContainsFunc(r.config.Filters, func(other model.Filter) bool { return other.Name == name }) {
		f.Name = fmt.Sprint(name, "-", len(r.config.Filters)+1)
	}
	f.Side = side
	f.Action = action
	r.config.Filters = append(r.config.Filters, f)
}

// A selection is the packets that match any of some filters, less those that match any of some others.
type selection struct{ any, except []model.Filter }

var everything = []model.Filter{{}}

func takesAll(filters []model.Filter) bool {
	return slices.ContainsFunc(filters, func(f model.Filter) bool { return model.FirstOther(&f, nil) == "" })
}

var octal = regexp.MustCompile(`\b0\d`)

// A pflang reads the plain forms of tcpdump's language: protocols, hosts, nets and ports, with and, or and not.
type pflang struct {
	words     []string
	version   int
	depth     int
	isRefused bool
}

var pflangWord = regexp.MustCompile(`&&|\|\||[()!<]|[^\s()!<&|]+|\S`)

// convertPflang returns what to drop first, and what to accept then, of the packets of an IP version.
// It returns false for a filter that cannot be put so.
func convertPflang(text string, version int) (dropped, accepted []model.Filter, ok bool) {
	p := &pflang{words: pflangWord.FindAllString(strings.ToLower(text), -1), version: version}
	if len(p.words) == 0 {
		return nil, everything, true
	}
	s := p.expression()
	return s.except, s.any, !p.isRefused && len(p.words) == 0
}

// take moves past the next word, if it is one of these.
func (p *pflang) take(words ...string) string {
	if len(p.words) == 0 || !slices.Contains(words, p.words[0]) {
		return ""
	}
	return p.next()
}

func (p *pflang) next() string {
	if len(p.words) == 0 {
		p.isRefused = true
		return ""
	}
	word := p.words[0]
	p.words = p.words[1:]
	return word
}

// expression goes from left to right, since neither of "and" and "or" binds tighter in this language.
func (p *pflang) expression() selection {
	const mostFilters = 200
	s := p.term()
	for operator := p.take("and", "&&", "or", "||"); operator != "" && !p.isRefused; {
		next := p.term()
		if operator == "and" || operator == "&&" {
			s = selection{intersect(s.any, next.any), slices.Concat(s.except, next.except)}
		} else {
			p.isRefused = p.isRefused || len(s.except)+len(next.except) > 0
			s.any = slices.Concat(s.any, next.any)
		}
		p.isRefused = p.isRefused || len(s.any)+len(s.except) > mostFilters
		operator = p.take("and", "&&", "or", "||")
	}
	return s
}

func (p *pflang) term() selection {
	p.depth++
	defer func() { p.depth-- }()
	switch {
	case p.depth > deepest:
		p.isRefused = true
		return selection{}
	case p.take("not", "!") != "":
		s := p.term()
		p.isRefused = p.isRefused || len(s.except) > 0
		return selection{everything, s.any}
	case p.take("(") != "":
		s := p.expression()
		p.isRefused = p.isRefused || p.take(")") == ""
		return s
	}
	return selection{any: p.primitive()}
}

var protocolNumbers = map[string]string{"icmp": "1", "tcp": "6", "udp": "17", "sctp": "132"}

func (p *pflang) primitive() []model.Filter {
	if p.take("len") != "" {
		p.isRefused = p.isRefused || p.take("<") == "" || p.take("0") == "" // the usual way to say "nothing"
		return nil
	}
	before := len(p.words)
	scope := everything
	switch word := p.take("ip", "ip6", "arp", "icmp", "tcp", "udp", "sctp"); {
	case word == "arp", word == "ip" && p.version == 6, word == "ip6" && p.version == 4:
		scope = nil
	case protocolNumbers[word] != "":
		scope = []model.Filter{{Protocols: []string{word}}}
	}
	if p.take("proto") != "" {
		return intersect(scope, p.protocol())
	}
	end := p.take("src", "dst")
	kind := p.take("host", "net", "port", "portrange")
	if end == "" && kind == "" {
		p.isRefused = p.isRefused || len(p.words) == before
		return scope
	}
	source, destination := p.ends(kind, p.next())
	return intersect(scope, map[string][]model.Filter{
		"src": {source}, "dst": {destination}, "": {source, destination},
	}[end])
}

func (p *pflang) protocol() []model.Filter {
	word := strings.TrimPrefix(p.next(), `\`)
	for name, number := range protocolNumbers {
		if word == name || word == number {
			return []model.Filter{{Protocols: []string{name}}}
		}
	}
	number, err := strconv.ParseUint(word, 10, 8)
	p.isRefused = p.isRefused || err != nil || octal.MatchString(word)
	return []model.Filter{{Protocols: []string{fmt.Sprint(number)}}}
}

// ends returns the filters that have a value at either end.
func (p *pflang) ends(kind, value string) (source, destination model.Filter) {
	if strings.HasPrefix(kind, "port") {
		var ports model.PortRange
		p.isRefused = p.isRefused || ports.UnmarshalText([]byte(value)) != nil || octal.MatchString(value)
		source.SourcePorts = []model.PortRange{ports}
		destination.DestinationPorts = source.SourcePorts
		return source, destination
	}
	network := parsePrefix(value)
	p.isRefused = p.isRefused || !isVersion(network.Addr(), p.version)
	source.Source = []netip.Prefix{network.Masked()}
	destination.Destination = source.Source
	return source, destination
}

// intersect returns filters for the packets that match one of these and one of those. No list in any has two items.
func intersect(these, those []model.Filter) (both []model.Filter) {
	for _, a := range these {
		for _, b := range those {
			overlaps := true
			f := model.Filter{
				Protocols:        common(a.Protocols, b.Protocols, &overlaps, commonProtocol),
				Source:           common(a.Source, b.Source, &overlaps, commonNetwork),
				Destination:      common(a.Destination, b.Destination, &overlaps, commonNetwork),
				SourcePorts:      common(a.SourcePorts, b.SourcePorts, &overlaps, commonPorts),
				DestinationPorts: common(a.DestinationPorts, b.DestinationPorts, &overlaps, commonPorts),
			}
			namesPorts := len(f.SourcePorts)+len(f.DestinationPorts) > 0
			lacksPorts := len(f.Protocols) > 0 && !slices.Contains([]string{"tcp", "udp", "sctp"}, f.Protocols[0])
			if overlaps && (!namesPorts || !lacksPorts) {
				both = append(both, f)
			}
		}
	}
	return both
}

// common returns what two lists both take. An empty one takes all.
func common[T any](a, b []T, overlaps *bool, meet func(T, T) (T, bool)) []T {
	if len(a) == 0 || len(b) == 0 {
		return slices.Concat(a, b)
	}
	both, isSome := meet(a[0], b[0])
	*overlaps = *overlaps && isSome
	return []T{both}
}

func commonProtocol(a, b string) (string, bool) { return a, a == b }

func commonNetwork(a, b netip.Prefix) (netip.Prefix, bool) {
	if b.Bits() > a.Bits() {
		return b, a.Overlaps(b)
	}
	return a, a.Overlaps(b)
}

func commonPorts(a, b model.PortRange) (model.PortRange, bool) {
	both := model.PortRange{max(a[0], b[0]), min(a[1], b[1])}
	return both, both[0] <= both[1]
}
