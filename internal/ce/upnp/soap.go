package upnp

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/netip"
	"regexp"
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

var description = regexp.MustCompile(`(?s)<NewPortMappingDescription\b[^>]*>(.*)</NewPortMappingDescription>`)

// readEnvelope takes any bytes for a description, since clients put in what the user typed, and do not escape it.
func readEnvelope(request io.Reader) (e envelope, _ error) {
	text, err := io.ReadAll(request)
	if err != nil {
		return e, err
	}
	if at := description.FindSubmatchIndex(text); at != nil && !bytes.HasPrefix(text[at[2]:], []byte("<![CDATA[")) {
		var escaped bytes.Buffer
		_ = xml.EscapeText(&escaped, []byte(html.UnescapeString(string(text[at[2]:at[3]])))) // a Buffer cannot fail
		text = slices.Concat(text[:at[2]], escaped.Bytes(), text[at[3]:])
	}
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(_ string, in io.Reader) (io.Reader, error) { return in, nil } // the rest is ASCII
	err = decoder.Decode(&e)
	return e, err
}

// A document is XML that is itself the value of an argument.
type document string

// control answers one SOAP request with an HTTP status and a body.
func (g *Gateway) control(s *service, host netip.Addr, request io.Reader) (int, string) {
	e, err := readEnvelope(request)
	if err != nil {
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
