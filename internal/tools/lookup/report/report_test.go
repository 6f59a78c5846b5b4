package report

import (
	"fmt"
	"io"
	"maps"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"softwired/internal/api"
	"softwired/internal/tools/lookup/timestamp"
)

func ask(questions []api.Question) error {
	for i := range questions {
		q := &questions[i]
		q.Holders = make([]api.Holder, 1)
		q.Holders[0], q.Err = answerOne(q.Query, q.At)
	}
	return nil
}

func answerOne(query, at string) (none api.Holder, _ error) {
	when, err := timestamp.Parse(at)
	switch {
	case query == "192.0.2.18":
		return none, api.Errorf(api.Invalid, "it is shared")
	case err != nil:
		return none, api.Errorf(api.Invalid, "%v", err)
	case query != "192.0.2.18:1232" || when.Unix() != 1797973380:
		return none, api.Errorf(api.NotFound, "nobody")
	}
	return api.Holder{Domain: "home", At: when}, nil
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
		"a commented header": "; made for your IP, address, and so on\n; ip, lastseen, local_port\n; a remark\n" +
			"192.0.2.18, 1797973380, 1232\n",
		"with both ends": ";ip,lastseen,remote_ip,remote_port,local_port\n" +
			"192.0.2.18,1797973380,203.0.113.1,80,1232\n",
		"commented semicolons": ";ip;lastseen;local_port\n192.0.2.18;1797973380;1232\n",
		"an unnamed column":    ";ip;lastseen;local_port\n0;192.0.2.18;1797973380;1232\n",
		"nfdump": "ts,te,sa,da,sp,dp,pr\n" +
			"2026-12-22 21:03:00,2026-12-22 21:03:09,192.0.2.18,203.0.113.1,1232,80,TCP\n",
		"Zeek": "#separator \\x09\n#fields\tts\tid.orig_h\tid.orig_p\n#types\ttime\taddr\tport\n" +
			"1797973380.000\t192.0.2.18\t1232\n#close\n",
		"SiLK":   " sIP| dIP|sPort|dPort| sTime|\n192.0.2.18|203.0.113.1|1232|80|2026/12/22T21:03:00.000|\n",
		"tshark": "frame.time_epoch,ip.src,tcp.srcport,udp.srcport\n1797973380,192.0.2.18,,1232\n",
		"IPFIX": "flowStartMilliseconds,sourceIPv4Address,sourceTransportPort\n" +
			"1797973380000,192.0.2.18,1232\n",
		"the port that is left":    "ts,src_ip,dst_ip,dst_port,port\n1797973380,192.0.2.18,203.0.113.1,80,1232\n",
		"a source that is a feed":  "ts,source,ip,port\n1797973380,honeypot,192.0.2.18,1232\n",
		"an attacker":              "ts,attacker,attacker_port,victim\n1797973380,192.0.2.18,1232,203.0.113.1\n",
		"an unrelated address":     "ts,ip,protocol,port,refid\n1797973380,192.0.2.18,udp,1232,203.0.113.1\n",
		"an address said twice":    "ts,ip,hostname,port\n1797973380,192.0.2.18,192.0.2.18,1232\n",
		"a zone in a name":         "Time (EST),ip,port\n2026-12-22 16:03,192.0.2.18,1232\n",
		"an offset in a name":      "Date/Time [UTC+01:00],ip,port\n2026-12-22 22:03,192.0.2.18,1232\n",
		"a place in a date's name": "Date (Asia/Tokyo),Time,ip,port\n2026-12-23,06:03,192.0.2.18,1232\n",
		"two clocks":               "time,time_utc,ip,port\n2026-12-22 22:03,2026-12-22 21:03,192.0.2.18,1232\n",
		"a flow log with spaces": "Each IP and time\nsrcaddr     dstaddr srcport dstport start \n" +
			"192.0.2.18 203.0.113.1  1232 80 1797973380\n",
		"W3C": "#Version: 1.0\n#Fields: date time s-ip s-port c-ip c-port\n" +
			"2026-12-22\t21:03:00\t203.0.113.1\t80\t192.0.2.18\t1232\n#Fields: date time s-ip s-port c-ip c-port\n",
		"seen twice": "first_seen,last_seen,ip,port\n1797973380,1797973380.5,192.0.2.18,1232\n",
	} {
		var out strings.Builder
		counts, err := Answer(&out, strings.NewReader(text), Options{}, ask)
		if err != nil || !maps.Equal(counts, map[Outcome]int{Found: 1}) {
			t.Errorf("%s: %v, %v\n%s", name, counts, err, &out)
		}
	}
}

func TestEachRowKeepsItsPlaceAndStaysText(t *testing.T) {
	var out strings.Builder
	counts, err := Answer(&out,
		strings.NewReader("ip,port,note\n192.0.2.18,1232,=1+1\n192.0.2.18,http\n192.0.2.19,1,x,more\n"),
		Options{At: "1797973380"}, ask)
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

func TestDoubtNamesNobody(t *testing.T) {
	for text, want := range map[string]string{
		"src_ip,dst_ip,port\n192.0.2.18,203.0.113.1,1232":                     "--columns ip=src_ip,port=port",
		"ip,target,port\n192.0.2.18,example.net,1232":                         "two ways",
		"src_ip,ip,port\n192.0.2.18,203.0.113.1,1232":                         "two ways",
		"src_ip,port,dst_ip,port\n192.0.2.18,1232,203.0.113.1,80":             "two ways",
		"ip,port,port\n192.0.2.18,1232,80":                                    "two ways",
		"ip,ip,port\n192.0.2.18,203.0.113.1,1232":                             "two ways",
		"ip,port,ts,tz\n192.0.2.18,1232,2026-12-22T22:03:00Z,+01:00":          "two ways",
		"attacker,victim,port\n192.0.2.18,203.0.113.1,1232":                   "--columns ip=attacker,port=port",
		"ip,honeypot,port\n192.0.2.18,203.0.113.1,1232":                       "--columns ip=ip,port=port",
		"sensor,port,src_ip\n203.0.113.1,1232,192.0.2.18":                     "two ways",
		"ip,port,first_seen,last_seen\n192.0.2.18,1232,1797973380,1797983380": "--columns time=NAME",
		"src_ip,src_port,nat_ip\n10.0.0.1,80,192.0.2.18":                      "give --columns ip=nat_ip,port=NAME",
		"cs-method,s-port,c-ip\nGET,1232,192.0.2.18":                          "it is shared",
		"Time (CST),ip,port\n2026-12-22 21:03,192.0.2.18,1232":                "several meanings",
		"time_cet,tz,ip,port\n2026-12-22 21:03,UTC,192.0.2.18,1232":           "two ways",
		"ip host port\n192.0.2.18 my 1232 80":                                 "4 words for 3 columns",
		"ip,port\n,1232":                                                      "has no address",
		"src_ip,local_port\n192.0.2.18,1232":                                  "it is shared",
		"ip,dst_port\n192.0.2.18,1232":                                        "it is shared",
		"ip,port,proto\n192.0.2.18,1232,ICMP":                                 "it is shared",
		"ip,proto\n192.0.2.18:1232,47":                                        "it is shared",
		"ip,port\n192.0.2.18,-":                                               "it is shared",
		"src_ip,src_port,dst_ip,dst_port\n203.0.113.1,80,192.0.2.18,1232":     "give --columns ip=dst_ip",
		"src_ip,dst_ip,port\n203.0.113.1,192.0.2.18,1232":                     "give --columns ip=dst_ip",
	} {
		var out strings.Builder
		counts, err := Answer(&out, strings.NewReader(text), Options{At: "1797973380"}, ask)
		if err != nil || counts[Found] != 0 || !strings.Contains(out.String(), want) {
			t.Errorf("%v\n%s", err, &out)
		}
	}
}

func TestTheCustomerIsAskedForAllTheTimesThatARowMayMean(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"ts,ip\n2026-12-22 21:03,192.0.2.18:1232":                          26 * time.Hour,
		"first_seen,last_seen,ip\n1797973380,1797973380.5,192.0.2.18:1232": time.Second / 2,
	} {
		var got time.Duration
		name := func(holders []*api.Holder) ([]error, error) {
			got = holders[0].Latest.Sub(holders[0].Earliest)
			return nil, nil
		}
		if _, err := Answer(io.Discard, strings.NewReader(text), Options{Name: name}, ask); err != nil || got != want {
			t.Error(text, got, err)
		}
	}
}

func TestALogWhoseColumnsChangeIsRefused(t *testing.T) {
	const log = "#Fields: c-ip c-port s-port\n192.0.2.18 1 80\n#Fields: c-ip s-port c-port\n192.0.2.18 1232 1\n"
	counts, err := Answer(io.Discard, strings.NewReader(log), Options{At: "1797973380"}, ask)
	if counts[Found] != 0 || !strings.Contains(fmt.Sprint(err), "line 3: the columns change") {
		t.Error(counts, err)
	}
}

func TestNamedColumns(t *testing.T) {
	for text, names := range map[string]map[string]string{
		"Wann,Wer,Wo\n1797973380,192.0.2.18,1232":                        {"time": "Wann", "ip": "wer", "port": "Wo"},
		"ts,ip,sensor,port\n1797973380,192.0.2.18,1.1.1.1,1232":          {"port": "port"},
		"first_seen,last_seen,ip\n1797973380,1797983380,192.0.2.18:1232": {"time": "first_seen"},
		"Wann (EST),ip\n2026-12-22 16:03,192.0.2.18:1232":                {"time": "Wann (EST)"},
		"ts,Wer,port\n1797973380,192.0.2.18,1232":                        {"ip": "Wer"},
		"ts,src_ip,dst_ip,port\n1797973380,192.0.2.18,1.1.1.1,1232":      {"port": "port"},
		"ts,sip,sport,dip,dport\n1797973380,1.1.1.1,1,192.0.2.18,1232":   {"ip": "dip"},
	} {
		var out strings.Builder
		counts, err := Answer(&out, strings.NewReader(text), Options{Columns: names}, ask)
		if err != nil || counts[Found] != 1 {
			t.Errorf("%v\n%s", err, &out)
		}
	}
	_, err := Answer(io.Discard, strings.NewReader("ts,ip\n"), Options{Columns: map[string]string{"port": "p"}}, ask)
	if err == nil || !strings.Contains(err.Error(), "the columns are ts, ip") {
		t.Error(err)
	}
}

func TestABadQuoteKeepsTheCellsBeforeIt(t *testing.T) {
	var out strings.Builder
	text := "time,ip,note\n" + `"Tue, 22 Dec 2026 21:03:00 +0000",192.0.2.18,"user \"admin\" tried"`
	_, err := Answer(&out, strings.NewReader(text), Options{}, ask)
	want := `"Tue, 22 Dec 2026 21:03:00 +0000",192.0.2.18,"user \""admin\"" tried",unreadable,`
	if err != nil || !strings.Contains(out.String(), want) {
		t.Errorf("%v\n%s", err, &out)
	}
}

func TestABadRowIsMarkedAndTheRestAnswered(t *testing.T) {
	const good = "192.0.2.18,1232,\"fine\"\n"
	for _, cell := range []string{`"user \"admin\" tried"`, `"never closed`, strings.Repeat("long", 50_000)} {
		var out strings.Builder
		text := "ip,port,note\n" + good + "192.0.2.18,1232," + cell + "\n192.0.2.18,1232,\n" + good
		counts, err := Answer(&out, strings.NewReader(text), Options{At: "1797973380"}, ask)
		isMarked := strings.Contains(out.String(), "line 3: ")
		if err != nil || !isMarked || !maps.Equal(counts, map[Outcome]int{Found: 3, Unreadable: 1}) {
			t.Errorf("%v, %v\n%s", counts, err, &out)
		}
	}
}
