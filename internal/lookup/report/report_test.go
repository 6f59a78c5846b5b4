package report

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"softwired/internal/lookup"
)

func ask(query, at string) ([]lookup.Answer, Outcome, error) {
	when, err := lookup.ParseTime(at)
	switch {
	case err != nil:
		return nil, Unreadable, err
	case query != "192.0.2.18:1232" || when.Unix() != 1797973380:
		return nil, Nobody, errors.New("nobody")
	}
	return []lookup.Answer{{Domain: "home", At: when}}, Found, nil
}

func TestReportsAsTheyCome(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(
		"ip\tport\ttime\r\n192.0.2.18\t1232\t1797973380\r\n")
	for name, text := range map[string]string{
		"plain":                  "timestamp,ip,port\n2026-12-22T21:03:00Z,192.0.2.18,1232\n",
		"a spreadsheet's UTF-16": wide,
		"a title and semicolons": "Abuse report\n\nSource Port;Source IP;Timestamp\n" +
			"1232.0;192.0.2[.]18;2026-12-22 21:03\n;;\n",
		"the source, not the rest": "ip,port,src_ip,src_port,ts\n203.0.113.1,80,192.0.2.18,1232,1797973380\n",
		"a date, a time and zone":  "date,time,tz,ip\n2026-12-22,22:03,+01:00,192.0.2.18:1232\n",
	} {
		var out strings.Builder
		counts, err := Answer(&out, strings.NewReader(text), "", ask)
		if err != nil || !maps.Equal(counts, map[Outcome]int{Found: 1}) {
			t.Errorf("%s: %v, %v\n%s", name, counts, err, &out)
		}
	}
}

func TestEachRowKeepsItsPlaceAndStaysText(t *testing.T) {
	var out strings.Builder
	counts, err := Answer(&out,
		strings.NewReader("ip,port,note\n192.0.2.18,1232,=1+1\n192.0.2.18,http\n192.0.2.19,1,x,more\n"), "1797973380",
		ask)
	want := `ip,port,note,holder_status,holder_at,holder_domain,` +
		`holder_ipv6_prefix,holder_ipv6_address,holder_psid,holder_note,holder_customer
192.0.2.18,1232,'=1+1,found,2026-12-22T21:03:00Z,home,,,,,
192.0.2.18,http,,unreadable,,,,,,"line 3: the port ""http"" is not a number from 0 to 65535",
192.0.2.19,1,x,nobody,,,,,,line 4: nobody,,more
`
	if err != nil || out.String() != want || !maps.Equal(counts, map[Outcome]int{Found: 1, Nobody: 1, Unreadable: 1}) {
		t.Errorf("%v, %v\n%s", counts, err, &out)
	}
}
