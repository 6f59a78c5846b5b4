//go:build linux

package main

import (
	"strings"
	"testing"
)

const certificates = `new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1'
$new -subj /CN=ca -keyout ca.key -out ca.pem
for name in relay ansible noc; do
	$new -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 \
		-subj /CN=$name -keyout $name.key -out $name.pem
done`

const apiTable = `[api]
listen = "127.0.0.1:8443"
cert_file = "relay.pem"
key_file = "relay.key"
ca_file = "ca.pem"
admins = ["ansible"]
readers = ["noc"]
`

func TestAnsibleProvisionsBindingsByRESTCONF(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	n.upstream.sh("%s", certificates)
	r := n.relay(relayConfig{domains: strings.Replace(lwDomain, `"lw"`, `"residential"`, 1) + apiTable}, lwRoutes...)
	r.start("socat", "TCP-LISTEN:8080,bind=127.0.0.1,fork,reuseaddr",
		"OPENSSL:127.0.0.1:8443,cert=ansible.pem,key=ansible.key,cafile=ca.pem")
	play := func() string {
		return r.sh("env -u http_proxy -u HTTP_PROXY HOME=$PWD LC_ALL=C.UTF-8 "+
			"ansible-playbook -i relay, %s/deploy/ansible/restconf.yml </dev/null", repo)
	}
	contains(t, play(), "changed=1", "1 softwires")
	if !n.b4("2001:db8:12:3400::1").isOnline("192.0.2.18", 2000) {
		t.Error("the binding carries no traffic")
	}
	contains(t, play(), "changed=0")
	contains(t, r.output(), `"client": "ansible"`)

	const asReader = "curl -s --noproxy '*' --cacert ca.pem --cert noc.pem --key noc.key -X %s https://127.0.0.1:8443" +
		"/restconf/data/ietf-softwire-br:br-instances/binding/bind-instance=residential/binding-table"
	contains(t, r.sh(asReader, "DELETE"), `"error-tag":"access-denied"`)
	contains(t, r.sh(asReader, "GET"), `"binding-ipv6info":"2001:db8:12:3400::1"`)
}
