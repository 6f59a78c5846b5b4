// Package convert turns other relays' configs into ours. There is one file for each of them. Whatever a source says
// ends up in the config or in a Note, and is never dropped in silence.
package convert

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"softwired/internal/config"
	"softwired/internal/config/bindingfile"
	"softwired/internal/config/model"
	"softwired/internal/sys/textfile"
	"softwired/rules"
)

var readers = map[string]func(*Result, io.Reader){
	"snabb": readSnabb, "vpp": readVPP, "jool": readJool, "ietf": readIETF,
}

// Formats returns the names of the formats that can be read.
func Formats() []string { return slices.Sorted(maps.Keys(readers)) }

// A Note is something that was not carried over, or was left for the operator.
type Note struct {
	Line int
	Text string // what, and what will now differ
	More int    // how many later lines have the same note
}

func (n Note) String() string {
	if n.More > 0 {
		return fmt.Sprintf("line %d, and %d more: %s", n.Line, n.More, n.Text)
	}
	return fmt.Sprintf("line %d: %s", n.Line, n.Text)
}

// A Result is a config that is known to load.
type Result struct {
	Notes  []Note
	Losses int // how many of them say that other packets will pass than before

	format, source string
	config         model.Config // without its domains
	domains        []*domain
	noteAt         map[string]int
	isNamed        map[string]bool // of the domains
	base           int             // of the source's numbers
	err            error           // the first mistake in the source
}

// A domain is one of the result's, and where its parts came from.
type domain struct {
	model.Domain
	line      int
	ruleLines []int
	bindings  []rules.Binding // each with its line in the source
	list      string          // the name of their file
	remarks   []string        // comments on what was changed with no effect on any packet
}

// Convert reads a config in some format. source is its name.
func Convert(format, source string, in io.Reader) (*Result, error) {
	read := readers[strings.ToLower(format)]
	if read == nil {
		return nil, fmt.Errorf("there is no format %.40q; use one of %s", format, strings.Join(Formats(), ", "))
	}
	r := &Result{format: strings.ToLower(format), source: source, base: 10}
	r.noteAt = map[string]int{}
	r.isNamed = map[string]bool{}
	read(r, textfile.TidyReader(in))
	slices.SortStableFunc(r.Notes, func(a, b Note) int { return a.Line - b.Line })
	if r.err == nil && len(r.domains) == 0 {
		r.err = fmt.Errorf("it has nothing to convert; check that it is a config of %s", r.format)
		for _, n := range r.Notes[:min(len(r.Notes), 10)] {
			r.err = fmt.Errorf("%w\n  %s", r.err, n)
		}
	}
	if r.err == nil {
		r.finish()
		r.err = r.check()
	}
	if r.err != nil {
		return nil, fmt.Errorf("%s: %w", source, r.err)
	}
	return r, nil
}

func (r *Result) fail(line int, format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("line %d: %s", line, fmt.Sprintf(format, args...))
	}
}

func (r *Result) note(line int, format string, args ...any) {
	text := strings.Map(printable, fmt.Sprintf(format, args...))
	if at, known := r.noteAt[text]; known {
		r.Notes[at].More++
		return
	}
	r.noteAt[text] = len(r.Notes)
	r.Notes = append(r.Notes, Note{Line: line, Text: text})
}

// noteLoss is note for what changes which packets pass.
func (r *Result) noteLoss(line int, format string, args ...any) {
	r.Losses++
	r.note(line, format, args...)
}

func printable(c rune) rune {
	if unicode.IsPrint(c) {
		return c
	}
	return '?'
}

// addDomain gives the domain a name that no other has.
func (r *Result) addDomain(line int, d model.Domain) *domain {
	const longestName = 60 // characters, which leaves room for a number
	if err := textfile.Check(d.Name); err != nil {
		r.fail(line, "%v", err)
	}
	wanted := cmp.Or(strings.TrimSpace(fmt.Sprintf("%.*s", longestName, strings.Map(printable, d.Name))),
		string(d.Mode))
	d.Name = wanted
	for i := len(r.domains) + 1; r.isNamed[d.Name]; i++ {
		d.Name = fmt.Sprint(wanted, "-", i)
	}
	r.isNamed[d.Name] = true
	r.domains = append(r.domains, &domain{Domain: d, line: line})
	return r.domains[len(r.domains)-1]
}

func (d *domain) addRule(line int, rule model.Rule) {
	d.Rules = append(d.Rules, rule)
	d.ruleLines = append(d.ruleLines, line)
}

// addBindings makes a copy of a domain for the bindings of each PSID offset, since a domain has only one.
func (r *Result) addBindings(line int, like model.Domain, byOffset map[int][]rules.Binding) (added []*domain) {
	for _, offset := range slices.Sorted(maps.Keys(byOffset)) {
		d := r.addDomain(line, like)
		d.PSIDOffset = &offset
		d.bindings = byOffset[offset]
		d.BRAddress = commonestRelay(d.bindings)
		added = append(added, d)
	}
	return added
}

func commonestRelay(list []rules.Binding) netip.Addr {
	counts := map[[16]byte]int{}
	var best [16]byte
	for i := range list {
		relay := list[i].BRAddress
		counts[relay]++
		if relay != [16]byte{} && (counts[relay] > counts[best] || best == [16]byte{}) {
			best = relay
		}
	}
	return netip.AddrFrom16(best)
}

// keep adds a binding to those of its offset.
func (r *Result) keep(byOffset map[int][]rules.Binding, offset int, b rules.Binding) {
	if len(byOffset[offset]) == bindingfile.MaxCount {
		r.fail(int(b.Line), "there are more than %d bindings; spread them over more relays", bindingfile.MaxCount)
		return
	}
	byOffset[offset] = append(byOffset[offset], b)
}

// accessPort returns the config's, which it adds if need be.
func (r *Result) accessPort() *model.Link {
	r.config.Ports.Access = cmp.Or(r.config.Ports.Access, &model.Link{})
	return r.config.Ports.Access
}

// fitMTU returns the nearest MTU that an IPv6 link or a domain can have.
func (r *Result) fitMTU(line, mtu, least int) *int {
	fitted := min(max(mtu, least), config.MaxMTU)
	if fitted != mtu {
		r.note(line, "an MTU of %d is out of range, and becomes %d; packets are cut or refused at that size", mtu,
			fitted)
	}
	return &fitted
}

const (
	standardMTU = 1500
	minIPv6MTU  = 1280
)

var wellKnownPrefix = netip.MustParsePrefix("64:ff9b::/96")

// finish names the binding files, and has the access port carry the largest packet of any domain.
func (r *Result) finish() {
	files := 0
	for _, d := range r.domains {
		if mtu := model.Or(d.MTU, 0); mtu > standardMTU {
			r.accessPort().MTU = new(max(mtu, model.Or(r.accessPort().MTU, 0)))
		}
		if d.DMR == wellKnownPrefix { // neither VPP nor Jool keeps to RFC 6052, 3.1
			d.AllowPrivate = trueOrUnset(r.format != "ietf")
		}
		if d.Mode.HasBindings() {
			files++
			d.list = strings.Replace(fmt.Sprintf("bindings-%d.csv", files), "-1.", ".", 1)
			d.BindingsFile = d.list
		}
	}
}

// check does what softwired check will, but so that a mistake is given its line in the source.
func (r *Result) check() error {
	m := r.config
	var compiled []rules.Domain
	for _, d := range r.domains {
		m.Domains = append(m.Domains, d.Domain)
		m.Domains[len(m.Domains)-1].BindingsFile = ""
		next := d.Compile()
		next.Bindings = d.bindings
		next.BindingsFile = "the one on"
		compiled = append(compiled, next)
	}
	var own []netip.Addr
	for _, port := range []*model.Link{m.Ports.Internet, m.Ports.Access} {
		if port != nil {
			own = append(own, port.IPv4.Addr(), port.IPv6.Addr())
		}
	}
	var refusal *rules.Error
	_, err := rules.Build(compiled, slices.DeleteFunc(own, func(a netip.Addr) bool { return !a.IsValid() })...)
	if errors.As(err, &refusal) {
		return fmt.Errorf("line %d: %s", r.domains[refusal.Domain].lineOf(refusal), refusal.Problem)
	}
	if err = config.Validate(&m); err == nil {
		_, err = config.Compile(ConfigName, &m, nil)
	}
	if err != nil {
		return fmt.Errorf("line %d: it converts to a config that is refused: %w", r.domains[0].line, err)
	}
	return nil
}

func (d *domain) lineOf(refusal *rules.Error) int {
	switch {
	case refusal.Rule > 0:
		return d.ruleLines[refusal.Rule-1]
	case refusal.Binding > 0:
		return int(d.bindings[refusal.Binding-1].Line)
	}
	return d.line
}
