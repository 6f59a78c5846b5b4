package bindingfile

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"softwired/internal/sys/textfile"
	"softwired/rules"
)

// ParseFields checks a binding's addresses and numbers, which are in the order of the columns before Domain.
func ParseFields(fields [Domain]string) (b rules.Binding, err error) {
	ipv4, err4 := address(IPv4, fields[IPv4])
	ipv6, err6 := address(IPv6, fields[IPv6])
	psid, errPSID := number(PSID, fields[PSID], 0xffff)
	length, errLength := number(PSIDLength, fields[PSIDLength], 16)
	var br netip.Addr
	if fields[BRAddress] != "" {
		br, err = address(BRAddress, fields[BRAddress])
	}
	if fields[PSID] == "" && length > 0 {
		errPSID = fmt.Errorf("psid is empty, but psid_length is %d; give the PSID", length)
	}
	if err := cmp.Or(err4, errPSID, errLength, err6, err); err != nil {
		return b, cmp.Or(textfile.Check(fields[:]...), err)
	}
	return rules.Binding{
		IPv4: ipv4.As4(), IPv6: ipv6.As16(), BRAddress: br.As16(), PSID: uint16(psid), PSIDLength: uint8(length),
	}, nil
}

func address(col Column, field string) (netip.Addr, error) {
	a, err := netip.ParseAddr(field)
	switch {
	case col == IPv4 && a.Is4(), col != IPv4 && err == nil && a.Is6() && a.Zone() == "" && !a.IsUnspecified():
		return a, nil
	case spreadsheetNumber.MatchString(field):
		return a, fmt.Errorf("%s %.60q looks like an address that a spreadsheet turned into a number; "+
			"format that column as text, and enter it again", Header[col], field)
	case col == IPv4 && leadingZeros.MatchString(field):
		return a, fmt.Errorf("ipv4 %.60q has leading zeros, which some programs read as octal; "+
			"leave them out, as in 192.0.2.7", field)
	case col == IPv4:
		return a, fmt.Errorf("ipv4 %.60q is not an IPv4 address; write one like 192.0.2.7", field)
	}
	return a, fmt.Errorf("%s %.60q is not an IPv6 address; write one like 2001:db8::7", Header[col], field)
}

var (
	leadingZeros      = regexp.MustCompile(`^(\d+\.){0,3}0\d[\d.]*$`)
	spreadsheetNumber = regexp.MustCompile(`^(\d+([.,]\d+)?([eE]\+?\d+)?|\d{1,3}([, ]\d{3})+)$`)
)

func number(col Column, field string, most uint64) (uint64, error) {
	if field == "" {
		return 0, nil
	}
	// A column with gaps is often saved as 1.0. More zeros could be a thousand.
	n, err := strconv.ParseUint(strings.TrimSuffix(field, ".0"), 10, 64)
	if err != nil || n > most {
		return 0, fmt.Errorf("%s %.60q is not a whole number from 0 to %d; write one in plain digits",
			Header[col], field, most)
	}
	return n, nil
}

// LongestCustomer is how many bytes the operator's own name for a binding may have.
const LongestCustomer = 128

// CheckCustomer returns an error if a name is too long, or could be more than text to a terminal.
func CheckCustomer(name string) error {
	switch {
	case len(name) > LongestCustomer:
		return fmt.Errorf("customer has %d bytes; use at most %d", len(name), LongestCustomer)
	case !utf8.ValidString(name):
		return fmt.Errorf("customer %q is not UTF-8; save it as that", name)
	case strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("customer %q has a control character; write one line of text", name)
	}
	return nil
}
