package bindings

import (
	"strings"
	"testing"

	"softwired/internal/config/bindingfile"
	"softwired/rules"
)

func TestACustomerThatCannotBeKeptRefusesAnImportButNoConfig(t *testing.T) {
	for _, bad := range []string{strings.Repeat("é", 65), "\"two\nlines\"", "\x1b[2J"} {
		text := "ipv4,ipv6,Customer\n192.0.2.2,::2,'=Ann\n192.0.2.1,::1," + bad + "\n"
		_, err := ReadCSV(nil, strings.NewReader(text), "lw")
		if err == nil || !strings.Contains(err.Error(), "line 3") {
			t.Errorf("%q: %v", bad, err)
		}
		var d rules.Domain
		warning, _, err := bindingfile.ReadInto(&d, strings.NewReader(text), 10)
		if err != nil || !strings.Contains(warning, "line 3") {
			t.Fatalf("%q: %q, %v", bad, warning, err)
		}
		if d.Customers.Of(&d.Bindings[0]) != "=Ann" || d.Customers.Of(&d.Bindings[1]) != "" {
			t.Errorf("%q: %+v", bad, d.Customers)
		}
	}
}
