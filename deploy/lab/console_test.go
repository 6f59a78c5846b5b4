//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

func TestConsoleAnswersEachCaller(t *testing.T) {
	l := testLab(t)
	c := l.network().helpDesk(repo)
	r := c.relays[0]
	pictures := filepath.Join(repo, "build", "console")
	l.check(os.MkdirAll(pictures, 0o777))
	address := r.console()
	base, _, _ := strings.Cut(address, "/?")
	b := l.browser(t)
	expect := func(wanted ...string) {
		t.Helper()
		for _, want := range wanted {
			for end := time.Now().Add(30 * time.Second); !strings.Contains(b.text(), want); {
				if time.Now().After(end) {
					t.Fatalf("the page lacks %q:\n%s", want, b.text())
				}
				time.Sleep(100 * time.Millisecond)
			}
		}
	}
	b.open(base + "/fleet")
	expect("needs the console's token")
	l.await("the flood to be noticed", func() bool { return len(r.status().Floods.Worst) > 0 })

	// Each search is made with the keyboard alone.
	for i, wanted := range [][]string{
		{"passes in both directions", "PSID 3", "ams-3"},
		{"is blocked", "ticket 4711"},
		{"being flooded from the internet", "policed"},
		{"passes in both directions", "Bakery <Rye & Sons>"},
		{"wrong setting", "psid_offset = 4", "spoofed_source"},
	} {
		b.open(address)
		if i == 0 {
			b.look(pictures, "search")
		}
		l.await("the focus", func() bool { return b.eval("document.activeElement.name") == "q" })
		b.press(deskHomes[i].search + tabKey + enterKey)
		expect(wanted...)
		b.look(pictures, fmt.Sprint("subscriber", i))
	}

	start := time.Now()
	var s api.Subscriber
	l.check(json.Unmarshal([]byte(r.mustCLI("subscriber --json --seconds 1 192.0.2.21:1232")), &s))
	if s.State != api.Silent || len(s.Relays) != 3 {
		t.Errorf("%+v", s)
	}
	t.Log("beside the watch, three relays took", time.Since(start)-time.Second)
	t.Log(r.mustCLI("subscriber %s", deskHomes[4].search))

	now := time.Now().UTC().Format(time.RFC3339)
	b.open(base + "/reports")
	b.fill("[name=address]", "198.18.4.7 port 13000")
	b.fill("[name=time]", now+enterKey)
	expect("1 found", "Bakery <Rye & Sons>")
	b.fill("[name=report]", l.write("report.csv",
		"time,ip,port\n%[1]s,192.0.2.18,1232\n%[1]s,198.18.4.7,13000\n%[1]s,192.0.2.18,80\nsoon,192.0.2.18,1\n", now))
	b.fill("[name=columns]", enterKey)
	expect("2 found", "1 nobody", "1 unreadable", "2001:db8:1:2300::/56")
	b.look(pictures, "reports")

	b.open(base + "/fleet")
	expect("ams-1", "ams-2", "ams-3", "2001:db8:1:3000::/56", "Revision 1", "could carry", "198.18.4.0/28")
	b.look(pictures, "fleet")
	l.check(c.relays[2].stop(syscall.SIGTERM))
	expect("ams-3 is silent")
	l.check(r.stop(syscall.SIGTERM))
	expect("The relay cannot be reached", "nothing is listening")
	for _, complaint := range b.complaints() {
		if complaint.Source != "network" { // the refusals above
			t.Error(complaint)
		}
	}
}
