package kea

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/tools/provision/s46"
)

// An Option is an item of option-data.
type Option struct {
	Space     string `json:"space,omitempty"`
	Name      string `json:"name,omitempty"`
	Code      int    `json:"code,omitempty"`
	IsCSV     *bool  `json:"csv-format,omitempty"`
	Data      string `json:"data,omitempty"`
	NeverSend bool   `json:"never-send,omitempty"`
}

var names = map[int]string{
	s46.CodeRule: "s46-rule", s46.CodeBR: "s46-br", s46.CodeDMR: "s46-dmr", s46.CodeBinding: "s46-v4v6bind",
	s46.CodePorts: "s46-portparams", s46.CodeMAPE: "s46-cont-mape", s46.CodeMAPT: "s46-cont-mapt",
	s46.CodeLW: "s46-cont-lw",
}

// NameOf returns what Kea calls an option.
func NameOf(code int) string { return names[code] }

// spaceIn returns the space of the options inside another.
func spaceIn(code int) string { return names[code] + "-options" }

// Options returns a container as option-data. One with several rules is in hex, since Kea's own notation would give
// them all the same port parameters.
func Options(c *s46.Container) []Option {
	if len(c.Rules) > 1 {
		return []Option{{Name: names[c.Code], IsCSV: new(false), Data: hex.EncodeToString(c.Value())}}
	}
	all := []Option{{Name: names[c.Code]}}
	add := func(parent, code int, format string, args ...any) {
		all = append(all, Option{Space: spaceIn(parent), Name: names[code], Data: fmt.Sprintf(format, args...)})
	}
	addPorts := func(parent int, p s46.Ports) {
		if p.IsSent {
			add(parent, s46.CodePorts, "%d, %d/%d", p.Offset, p.PSID, p.Length)
		}
	}
	for _, br := range c.BRs {
		add(c.Code, s46.CodeBR, "%s", br)
	}
	if c.DMR.IsValid() {
		add(c.Code, s46.CodeDMR, "%s", c.DMR)
	}
	for _, r := range c.Rules {
		add(c.Code, s46.CodeRule, "%d, %d, %d, %s, %s",
			r.Flags(), r.EALength, r.IPv4Prefix.Bits(), r.IPv4Prefix.Addr(), r.IPv6Prefix)
		addPorts(s46.CodeRule, r.Ports)
	}
	if b := c.Binding; b != nil {
		add(c.Code, s46.CodeBinding, "%s, %s", b.IPv4, b.Prefix)
		addPorts(s46.CodeBinding, b.Ports)
	}
	return all
}

func (o *Option) is(space string, code int) bool {
	return cmp.Or(o.Space, "dhcp6") == space && (o.Code == code || o.Code == 0 && o.Name == names[code])
}

// Find returns a container among the options of one scope, or nil.
func Find(options []Option, code int) *Option {
	if at := slices.IndexFunc(options, func(o Option) bool { return o.is("dhcp6", code) }); at >= 0 {
		return &options[at]
	}
	return nil
}

// HasParts reports whether a scope has any option that belongs inside a container.
func HasParts(options []Option, code int) bool {
	return slices.ContainsFunc(options, func(o Option) bool {
		return o.Space == spaceIn(code) || o.Space == spaceIn(s46.CodeRule) && code != s46.CodeLW
	})
}

// ValueOf returns the bytes that Kea sends for an option. It fills that only with options of the same scope.
func ValueOf(o *Option, code int, scope []Option) ([]byte, error) {
	value, err := o.ownValue(code)
	if err != nil {
		return nil, fmt.Errorf("%s has the data %.80q, which cannot be read", names[code], o.Data)
	}
	for inner := s46.CodeRule; inner <= s46.CodePorts; inner++ {
		for i := range scope {
			if inner == code || !scope[i].is(spaceIn(code), inner) {
				continue
			}
			part, err := ValueOf(&scope[i], inner, scope)
			if err != nil {
				return nil, err
			}
			value = append(value, s46.Option(inner, part)...)
		}
	}
	return value, nil
}

func (o *Option) ownValue(code int) ([]byte, error) {
	if o.IsCSV != nil && !*o.IsCSV {
		return decodeHex(o.Data)
	}
	f := fields{texts: strings.Split(o.Data, ",")}
	var value []byte
	switch code {
	case s46.CodeBR:
		value = f.address(true).AsSlice()
	case s46.CodeDMR:
		value = s46.Prefix(f.prefix())
	case s46.CodeRule:
		value = []byte{byte(f.number(f.next())), byte(f.number(f.next())), byte(f.number(f.next()))}
		value = slices.Concat(value, f.address(false).AsSlice(), s46.Prefix(f.prefix()))
	case s46.CodeBinding:
		value = slices.Concat(f.address(false).AsSlice(), s46.Prefix(f.prefix()))
	case s46.CodePorts:
		offset := f.number(f.next())
		psid, length, _ := strings.Cut(f.next(), "/")
		value = s46.Ports{Offset: offset, Length: min(f.number(length), 16), PSID: f.number(psid)}.Value()
	}
	return value, f.err
}

// decodeHex takes bytes with nothing between them, or with colons or spaces, where each may have one digit.
func decodeHex(text string) ([]byte, error) {
	words := strings.Fields(strings.ReplaceAll(strings.TrimPrefix(strings.TrimSpace(text), "0x"), ":", " "))
	for i, word := range words {
		words[i] = strings.Repeat("0", len(word)%2) + word
	}
	return hex.DecodeString(strings.Join(words, ""))
}

// fields are those of an option in Kea's own notation. Reading them keeps the first mistake.
type fields struct {
	texts []string
	err   error
}

func (f *fields) next() (text string) {
	if len(f.texts) > 0 {
		text = strings.TrimSpace(f.texts[0])
		f.texts = f.texts[1:]
	}
	return text
}

func (f *fields) number(text string) int {
	base := 10
	digits, isHex := strings.CutPrefix(strings.TrimSpace(text), "0x")
	if isHex {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, 16)
	f.err = cmp.Or(f.err, err)
	return int(n)
}

func (f *fields) address(is6 bool) netip.Addr {
	a, err := netip.ParseAddr(f.next())
	if err != nil || a.Is6() != is6 {
		f.err = strconv.ErrSyntax
	}
	return a
}

func (f *fields) prefix() netip.Prefix {
	p, err := netip.ParsePrefix(f.next())
	if err != nil || !p.Addr().Is6() {
		f.err = strconv.ErrSyntax
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	return p.Masked()
}
