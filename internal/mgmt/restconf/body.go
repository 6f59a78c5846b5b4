package restconf

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
)

// An entry is a binding-entry as a client sends it. What it leaves out is nil or empty.
type entry struct {
	Key     string `json:"binding-ipv6info"`
	IPv4    string `json:"binding-ipv4-addr"`
	Relay   string `json:"br-ipv6-addr"`
	PortSet struct {
		Offset *int `json:"psid-offset"`
		Length *int `json:"psid-len"`
		PSID   *int `json:"psid"`
	} `json:"port-set"`
}

// mergeWith fills in what the entry leaves out from the binding that it changes.
func (e *entry) mergeWith(old *api.Binding) {
	e.Key = cmp.Or(e.Key, old.IPv6)
	e.IPv4 = cmp.Or(e.IPv4, old.IPv4)
	e.Relay = cmp.Or(e.Relay, old.BRAddress)
	e.PortSet.Length = cmp.Or(e.PortSet.Length, &old.PSIDLength)
	e.PortSet.PSID = cmp.Or(e.PortSet.PSID, &old.PSID)
}

// rowOf checks an entry, and returns its binding.
func (t table) rowOf(e *entry) (row api.Binding, err error) {
	ports := &e.PortSet
	if e.Key == "" || e.IPv4 == "" || ports.Length == nil || ports.PSID == nil {
		return row, refusal{http.StatusBadRequest, "missing-element", fmt.Sprintf("the entry %.60q lacks one of "+
			"binding-ipv6info, binding-ipv4-addr, and the psid and psid-len of its port-set; give all", e.Key)}
	}
	if ports.Offset != nil && *ports.Offset != t.domain.PSIDOffset && *ports.Length > 0 {
		return row, invalid("the entry %.60q has psid-offset %d, and all of this instance have %d; leave it out",
			e.Key, *ports.Offset, t.domain.PSIDOffset)
	}
	p, err := parseKey(e.Key)
	if err != nil {
		return row, err
	}
	row = api.Binding{
		Domain: t.domain.Name, IPv4: e.IPv4, IPv6: "::1", PSID: *ports.PSID, PSIDLength: *ports.Length,
		BRAddress: e.Relay,
	}
	b, err := bindings.Parse(&row)
	if err == nil && int(b.PSID)>>b.PSIDLength != 0 {
		err = fmt.Errorf("psid %d does not fit in %d bits; correct one of the two", b.PSID, b.PSIDLength)
	}
	if err != nil {
		return row, invalid("the entry %.60q: %v", e.Key, err)
	}
	row.IPv6 = netip.AddrFrom16(bindings.AddressIn(p, &b)).String()
	return row, nil
}

// A bodyReader reads entries one at a time, so that a million of them take little memory.
type bodyReader struct {
	*json.Decoder
	limit *io.LimitedReader
	visit func(*entry) error
}

// longestEntry bounds what the decoder can be made to hold.
const longestEntry = 1 << 20

// readBody visits the entries of a body whose one member is named top: binding-table or binding-entry.
func (x *exchange) readBody(top string, visit func(*entry) error) error {
	b := bodyReader{limit: &io.LimitedReader{R: x, N: longestEntry}, visit: visit}
	b.Decoder = json.NewDecoder(b.limit)
	b.DisallowUnknownFields()
	count, err := b.object(top)
	if _, errMore := b.Token(); err == nil && (count != 1 || !errors.Is(errMore, io.EOF)) {
		err = errors.New("it must have just one member")
	}
	if err == nil || errors.As(err, new(refusal)) || errors.As(err, new(*api.Error)) {
		return err
	}
	tag := "malformed-message"
	if strings.Contains(err.Error(), "unknown field") {
		tag = "unknown-element"
	} else if errors.As(err, new(*json.UnmarshalTypeError)) {
		tag = "invalid-value"
	}
	return refusal{http.StatusBadRequest, tag, fmt.Sprintf("the body cannot be read near byte %d (%.200v); "+
		`send {"%s%s": ...}`, b.InputOffset(), err, module, top)}
}

func (b *bodyReader) expect(bracket json.Delim) error {
	token, err := b.Token()
	if err == nil && token != bracket {
		err = fmt.Errorf("%v should come here", bracket)
	}
	return err
}

// object reads one whose members all have a name, and returns how many there were.
func (b *bodyReader) object(name string) (count int, err error) {
	for err = b.expect('{'); err == nil && b.More(); count++ {
		var token json.Token
		token, err = b.Token()
		switch {
		case err != nil:
		case token != name && token != module+name:
			err = fmt.Errorf("unknown field %.60q", token)
		case name == "binding-table":
			_, err = b.object("binding-entry")
		default:
			err = b.entries()
		}
	}
	if err != nil {
		return count, err
	}
	return count, b.expect('}')
}

func (b *bodyReader) entries() (err error) {
	for err = b.expect('['); err == nil && b.More(); {
		var e entry
		b.limit.N = longestEntry
		if err = b.Decode(&e); err == nil {
			err = b.visit(&e)
		}
	}
	if err != nil {
		return err
	}
	return b.expect(']')
}
