package gateway

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/running"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// An authority signs certificates, and writes each with its key to a file.
type authority struct {
	dir, file string
	cert      *x509.Certificate
	key       ed25519.PrivateKey
}

func newAuthority(t *testing.T) *authority {
	a := &authority{dir: t.TempDir()}
	a.file = a.sign("authority")
	return a
}

func (a *authority) sign(name string, dnsNames ...string) (file string) {
	public, private, _ := ed25519.GenerateKey(nil)
	cert := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: dnsNames, IPAddresses: []net.IP{{127, 0, 0, 1}},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), BasicConstraintsValid: true,
	}
	if a.cert == nil {
		cert.IsCA = true
		a.cert = cert
		a.key = private
	}
	signed := must(x509.CreateCertificate(rand.Reader, cert, a.cert, public, a.key))
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})...)
	file = filepath.Join(a.dir, name+".pem")
	must(0, os.WriteFile(file, text, 0o600))
	return file
}

func (a *authority) api() *model.API {
	own := a.sign("relay")
	return &model.API{
		CertFile: own, KeyFile: own, CAFile: a.file, Admins: []string{"ansible"}, Readers: []string{"noc"},
		Support: []string{"desk"},
	}
}

// A desk is a gateway on loopback, with a relay behind it.
type desk struct {
	*Gateway
	address string
	audit   bytes.Buffer
}

func open(t *testing.T, a *authority) *desk {
	own, theirs := net.Pipe()
	d := &desk{Gateway: New(theirs)}
	must(0, d.Use(must(read(a.api()))))
	options := control.Options{Version: "here", Log: must(logging.New(&d.audit, "json", "error"))}
	server := mgmt.NewGatewayServer(running.StartIdle(t, running.Config, options).Relay, nil)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	d.address = listener.Addr().String()
	go func() { _ = server.Serve(&oneConnection{own, t.Context().Done()}) }()
	go func() { _ = d.Serve(listener) }()
	t.Cleanup(func() {
		listener.Close()
		own.Close()
	})
	return d
}

func (d *desk) client(cert string, trusted *authority) *mgmt.Client {
	client := must(mgmt.NewRemoteClient(mgmt.Remote{URL: d.address, Cert: cert, CA: trusted.file}))
	client.User = "a name of its own choosing"
	return client
}

func expect(t *testing.T, c *mgmt.Client, request, want string) {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	var answer map[string]any
	err := c.Call(t.Context(), method, path, nil, nil, &answer)
	if got := fmt.Sprint(answer, err); !strings.Contains(got, want) {
		t.Errorf("%s: got %.300s, want %s", request, got, want)
	}
}

func TestWhoMayDoWhat(t *testing.T) {
	a := newAuthority(t)
	d := open(t, a)
	reader := d.client(a.sign("noc"), a)
	expect(t, reader, "GET /v1/status", "version:here")
	for _, request := range []string{"POST /v1/drain", "GET /v1/trace", "GET /v1/status/../trace", "GET /v1/new"} {
		expect(t, reader, request, "is a reader")
	}
	expect(t, d.client(a.sign("stranger"), a), "GET /v1/status", `"stranger" is not allowed`)
	expect(t, d.client(newAuthority(t).sign("ansible"), a), "GET /v1/status", d.address)
	expect(t, d.client(a.sign("ansible"), newAuthority(t)), "GET /v1/status", "check --ca")
	if d.audit.Len() > 0 {
		t.Error("something has reached the relay:", &d.audit)
	}
	expect(t, d.client(a.sign("host-7", "ansible"), a), "POST /v1/drain", "draining:true")
	if !strings.Contains(d.audit.String(), `"client":"ansible","method":"POST","route":"/v1/drain"`) {
		t.Error(&d.audit)
	}
}

func TestSupportSeesOneSubscriberAndEachQuestionIsAudited(t *testing.T) {
	a := newAuthority(t)
	d := open(t, a)
	desk, reader := d.client(a.sign("desk"), a), d.client(a.sign("noc"), a)
	for _, request := range []string{"POST /v1/drain", "GET /v1/trace", "GET /v1/log", "POST /v1/blocks"} {
		expect(t, desk, request, "has the role support")
	}
	expect(t, reader, "GET /v1/subscriber", "is a reader")
	var answer any
	ctx := mgmt.ForUser(t.Context(), "Ann")
	home := url.Values{"query": {"192.0.2.18:1232"}}
	must(0, reader.Call(t.Context(), "GET", "/v1/lookup", home, nil, &answer))
	must(0, reader.Call(t.Context(), "GET", "/v1/rate", home, nil, &answer))
	must(0, reader.Call(t.Context(), "GET", "/v1/bindings", url.Values{"ipv4": {"100.64.0.1"}}, nil, &answer))
	must(0, reader.Ask(t.Context(), []api.Question{{Query: "192.0.2.19:1232", At: "yesterday"}}))
	home.Set("seconds", "0")
	must(0, desk.Call(ctx, "GET", "/v1/subscriber", home, nil, &answer))
	for _, want := range []string{
		`"client":"noc","route":"/v1/lookup","query":"192.0.2.18:1232"`,
		`"client":"noc","route":"/v1/rate","query":"192.0.2.18:1232"`,
		`"client":"noc","route":"/v1/bindings","ipv4":"100.64.0.1"`,
		`"client":"noc","route":"/v1/lookup","at":"yesterday","query":"192.0.2.19:1232"`,
		`"client":"desk","route":"/v1/subscriber","user":"Ann","query":"192.0.2.18:1232"`,
	} {
		if !strings.Contains(d.audit.String(), want) {
			t.Errorf("the audit lacks %s: %s", want, &d.audit)
		}
	}
}

func TestNewSettingsHoldForOpenConnectionsToo(t *testing.T) {
	old, renewed := newAuthority(t), newAuthority(t)
	d := open(t, old)
	client := d.client(old.sign("noc"), old)
	expect(t, client, "GET /v1/status", "version:here")
	must(0, d.Use(must(read(renewed.api()))))
	expect(t, client, "GET /v1/status", "no longer good")
	expect(t, d.client(renewed.sign("noc"), renewed), "GET /v1/status", "version:here")
}

func TestBadFilesLeaveTheOldInUseAndNamesStillChange(t *testing.T) {
	settings := newAuthority(t).api()
	settings.Listen = "127.0.0.1:0"
	k := must(Listen(settings))
	defer k.Close()
	good := k.trust.Cert
	must(0, os.WriteFile(settings.CertFile, good[:100], 0o600))
	settings.Readers = nil
	if err := k.refresh(settings); err == nil || !bytes.Equal(k.trust.Cert, good) || len(k.trust.Readers) > 0 {
		t.Error(err, k.trust.Readers)
	}
	if k.trust.expiry(time.Now()) != "" || k.trust.expiry(time.Now().Add(55*time.Minute)) == "" {
		t.Error("it warns at the wrong time")
	}
}

func TestIdleConnectionsKeepNobodyOut(t *testing.T) {
	a := newAuthority(t)
	d := open(t, a)
	for range 600 {
		defer must(net.Dial("tcp", d.address)).Close()
	}
	expect(t, d.client(a.sign("noc"), a), "GET /v1/status", "version:here")
}
