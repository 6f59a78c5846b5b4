package upnp

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"softwired/relay"
)

var public = netip.MustParseAddr("192.0.2.18")

// newServer has a NAT with the ports from 1232 to 1235, whose mappings it returns.
func newServer() (*Server, map[uint16]netip.AddrPort) {
	held := map[uint16]netip.AddrPort{}
	g := NewGateway(func(r relay.PortRequest) (netip.AddrPort, error) {
		if r.Lifetime == 0 {
			delete(held, r.Port)
			return netip.AddrPort{}, nil
		}
		for port := uint16(1232); port <= 1235; port++ {
			if (port == r.Port || !r.Insists) && (!held[port].IsValid() || held[port] == r.Inside) {
				held[port] = r.Inside
				return netip.AddrPortFrom(public, port), nil
			}
		}
		return netip.AddrPort{}, relay.ErrNotThat
	})
	g.Restart(public)
	return &Server{g, "lan", func() []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")} }},
		held
}

func request(action, args string) string {
	body := ""
	for arg := range strings.FieldsSeq(args) {
		name, value, _ := strings.Cut(arg, "=")
		body += fmt.Sprintf("<New%s>%s</New%[1]s>", name, value)
	}
	return wrap(fmt.Sprintf(`<u:%s xmlns:u="urn:schemas-upnp-org:service:WANIPConnection:2">%s</u:%[1]s>`, action,
		body))
}

func post(s *Server, host, body string, edits ...func(*http.Request)) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodPost, "http://10.0.0.1:5000/2/WANIPConnection", strings.NewReader(body))
	r.RemoteAddr = host + ":4000"
	r.Header.Set("Soapaction", "any")
	for _, edit := range edits {
		edit(r)
	}
	w := httptest.NewRecorder()
	s.handler().ServeHTTP(w, r)
	return w
}

const game = "Protocol=UDP InternalPort=3074 InternalClient=10.0.0.2 LeaseDuration=60 ExternalPort="

func TestAHostHasOnlyItsOwnMappings(t *testing.T) {
	s, held := newServer()
	for _, c := range []struct{ host, action, args, want string }{
		{"10.0.0.2", "GetExternalIPAddress", "", ">192.0.2.18<"},
		{"10.0.0.2", "AddPortMapping", game + "3074", ">718<"},
		{"10.0.0.2", "AddPortMapping", game + "0", ">716<"},
		{"10.0.0.2", "AddPortMapping", game + "65536", ">402<"},
		{"10.0.0.2", "AddPortMapping", game + "1233 RemoteHost=203.0.113.9", ">726<"},
		{"10.0.0.3", "AddPortMapping", game + "1233", ">606<"},
		{"10.0.0.2", "AddPortMapping", game + "1233", "AddPortMappingResponse"},
		{"10.0.0.2", "AddPortMapping", game + "1233 InternalPort=88", "AddPortMappingResponse"},
		{"10.0.0.3", "AddPortMapping", game + "1233 InternalClient=10.0.0.3", ">718<"},
		{"10.0.0.3", "AddAnyPortMapping", game + "3074 InternalClient=10.0.0.3", "<NewReservedPort>1232<"},
		{"10.0.0.3", "DeletePortMapping", game + "1233", ">606<"},
		{"10.0.0.2", "GetSpecificPortMappingEntry", game + "1233", "<NewInternalPort>88<"},
		{"10.0.0.2", "GetGenericPortMappingEntry", "PortMappingIndex=0", "<NewExternalPort>1233<"},
		{"10.0.0.2", "GetGenericPortMappingEntry", "PortMappingIndex=1", ">713<"},
		{"10.0.0.3", "GetListOfPortMappings", "StartPort=1 EndPort=9999 Protocol=UDP", "ExternalPort>1232<"},
		{"10.0.0.3", "DeletePortMappingRange", "StartPort=1 EndPort=9999 Protocol=UDP", "RangeResponse"},
		{"10.0.0.3", "DeletePortMapping", game + "1232", ">714<"},
		{"10.0.0.2", "ForceTermination", "", ">401<"},
		{"10.0.1.2", "GetExternalIPAddress", "", "only hosts on the LAN"},
	} {
		if got := post(s, c.host, request(c.action, c.args)).Body.String(); !strings.Contains(got, c.want) {
			t.Errorf("%+v: %s", c, got)
		}
	}
	if fmt.Sprint(held) != "map[1233:10.0.0.2:88]" {
		t.Error(held)
	}
	s.gateway.now = func() time.Time { return time.Now().Add(time.Minute) }
	if got := post(s, "10.0.0.2", request("DeletePortMapping", game+"1233")).Body.String(); !strings.Contains(got,
		">714<") {
		t.Error("after its lease:", got)
	}
}

func TestADescriptionMayHaveAnyBytes(t *testing.T) {
	for sent, want := range map[string]string{
		"Voice & chat": "Voice &amp; chat", "A &amp; B": "A &amp; B", "<3": "&lt;3", "B\xfcro\x01": "B\ufffdro\ufffd",
	} {
		s, _ := newServer()
		add := request("AddPortMapping", game+"1233 PortMappingDescription=DESC")
		post(s, "10.0.0.2", strings.NewReplacer("DESC", sent, "UTF-8", "ISO-8859-1").Replace(add))
		get := request("GetSpecificPortMappingEntry", "Protocol=UDP ExternalPort=1233")
		got := post(s, "10.0.0.2", get).Body.String()
		if !strings.Contains(got, ">"+want+"<") {
			t.Errorf("%q: %s", sent, got)
		}
	}
}

func TestAWebPageCannotMapAPort(t *testing.T) {
	s, held := newServer()
	add := request("AddPortMapping", game+"1233")
	post(s, "10.0.0.2", add, func(r *http.Request) { r.Host = "example.net:5000" })
	post(s, "10.0.0.2", add, func(r *http.Request) { r.Header.Del("Soapaction") })
	if len(held) > 0 {
		t.Error(held)
	}
}

const search = "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 2\r\nST: %s\r\n"

func TestEachVersionIsFoundAndDescribed(t *testing.T) {
	for _, version := range versions {
		found := answers(fmt.Appendf(nil, search, devices[0].kind(version)), "lan", public)
		if len(found) != 1 || !strings.Contains(string(found[0]), fmt.Sprintf(":5000/%d\r\n", version)) {
			t.Errorf("%q", found)
		}
		var actions struct {
			Names []string `xml:"actionList>action>name"`
		}
		var root struct {
			Kind string `xml:"device>deviceList>device>deviceList>device>serviceList>service>serviceType"`
		}
		_ = xml.Unmarshal([]byte(describeGateway(version, "lan")), &root)
		_ = xml.Unmarshal([]byte(devices[2].service.describe(version)), &actions)
		if !strings.HasSuffix(root.Kind, fmt.Sprint("WANIPConnection:", version)) || len(actions.Names) != 5+3*version {
			t.Error(root, actions)
		}
	}
}

func FuzzUPnP(f *testing.F) {
	f.Add(request("AddAnyPortMapping", game+"1233 PortMappingDescription=]]&gt;"))
	f.Add(request("GetListOfPortMappings", "StartPort=1 EndPort=9999 Protocol=UDP NumberOfPorts=1"))
	f.Add(fmt.Sprintf(search, "ssdp:all"))
	f.Fuzz(func(t *testing.T, text string) {
		s, held := newServer()
		answers([]byte(text), "lan", public)
		post(s, "10.0.0.2", request("AddPortMapping", game+"1235 PortMappingDescription=]]&gt;"))
		if err := xml.Unmarshal(post(s, "10.0.0.2", text).Body.Bytes(), new(envelope)); err != nil {
			t.Error(err)
		}
		for _, inside := range held {
			if inside.Addr().String() != "10.0.0.2" {
				t.Error(held)
			}
		}
	})
}
