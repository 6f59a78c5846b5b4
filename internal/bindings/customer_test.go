package bindings

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/rules"
)

func TestACustomerThatCannotBeKeptRefusesAnImportButNoConfig(t *testing.T) {
	for _, bad := range []string{strings.Repeat("é", 65), "\"two\nlines\"", "\x1b[2J"} {
		text := "ipv4,ipv6,Customer\n192.0.2.2,::2,'=Ann\n192.0.2.1,::1," + bad + "\n"
		_, err := ReadImport(nil, strings.NewReader(text), "lw")
		if err == nil || !strings.Contains(err.Error(), "line 3") {
			t.Errorf("%q: %v", bad, err)
		}
		d := rules.Domain{BindingsFile: filepath.Join(t.TempDir(), "lw.csv")}
		_ = os.WriteFile(d.BindingsFile, []byte(text), 0o600)
		warning, err := ReadFile(&d, 10)
		if err != nil || !strings.Contains(warning, "line 3") {
			t.Fatalf("%q: %q, %v", bad, warning, err)
		}
		if d.Customers.Of(&d.Bindings[0]) != "=Ann" || d.Customers.Of(&d.Bindings[1]) != "" {
			t.Errorf("%q: %+v", bad, d.Customers)
		}
	}
}
