package upnp

import (
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// An envelope is a request, whose body is one action.
type envelope struct {
	Body struct {
		Action struct {
			XMLName xml.Name
			Args    []struct {
				XMLName xml.Name
				Value   string `xml:",chardata"`
			} `xml:",any"`
		} `xml:",any"`
	}
}

// A document is XML that is itself the value of an argument.
type document string

// control answers one SOAP request with an HTTP status and a body.
func (g *Gateway) control(s *service, host netip.Addr, request io.Reader) (int, string) {
	var e envelope
	if err := xml.NewDecoder(request).Decode(&e); err != nil {
		return refuse(invalidAction)
	}
	name := e.Body.Action.XMLName
	number, isOurs := strings.CutPrefix(name.Space, s.kind())
	version, _ := strconv.Atoi(number)
	// Clients that found version 1 still try the actions of version 2, and do better with them.
	at := slices.IndexFunc(s.actions, func(a action) bool { return a.name == name.Local })
	if !isOurs || version < 1 || version > s.newest || at < 0 {
		return refuse(invalidAction)
	}
	c := &call{Gateway: g, host: host, version: version, args: map[string]string{}}
	for _, arg := range e.Body.Action.Args {
		c.args[strings.TrimPrefix(arg.XMLName.Local, "New")] = strings.TrimSpace(arg.Value)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.forgetEnded()
	a := s.actions[at]
	values, refusal := a.run(c)
	if refusal == noPorts && version == 1 {
		refusal = actionFailed // it lacks that error
	}
	if refusal != nil {
		return refuse(refusal)
	}
	return http.StatusOK, wrap(fmt.Sprintf(`<u:%sResponse xmlns:u="%s%d">%s</u:%[1]sResponse>`,
		a.name, s.kind(), version, elements("New", strings.Fields(a.out), values)))
}

func refuse(f *fault) (int, string) {
	return http.StatusInternalServerError, wrap(fmt.Sprintf(
		`<s:Fault><faultcode>s:Client</faultcode><faultstring>UPnPError</faultstring><detail>`+
			`<UPnPError xmlns="urn:schemas-upnp-org:control-1-0"><errorCode>%d</errorCode>`+
			`<errorDescription>%s</errorDescription></UPnPError></detail></s:Fault>`, f.code, f.name))
}

func wrap(body string) string {
	return xml.Header + `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" ` +
		`s:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/"><s:Body>` + body + `</s:Body></s:Envelope>`
}

// elements writes an element for each name and value.
func elements(prefix string, names []string, values []any) string {
	var b strings.Builder
	for i, name := range names {
		fmt.Fprintf(&b, "<%s%s>", prefix, name)
		if inner, ok := values[i].(document); ok {
			fmt.Fprintf(&b, "<![CDATA[%s]]>", inner) // miniupnpc undoes no other escaping
		} else {
			_ = xml.EscapeText(&b, fmt.Append(nil, values[i])) // a Builder cannot fail
		}
		fmt.Fprintf(&b, "</%s%s>", prefix, name)
	}
	return b.String()
}
