package bundle

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func unpack(t *testing.T, from Source) (files map[string]string, gaps []string) {
	var out bytes.Buffer
	gaps, err := Write(t.Context(), &out, from)
	if err != nil {
		t.Fatal(err)
	}
	unzipped, _ := gzip.NewReader(&out)
	archive := tar.NewReader(unzipped)
	files = map[string]string{}
	for header, err := archive.Next(); err == nil; header, err = archive.Next() {
		text, _ := io.ReadAll(archive)
		files[path.Base(header.Name)] = string(text)
	}
	return files, gaps
}

func TestABundleHasNoKeyPayloadOrCustomer(t *testing.T) {
	key := filepath.Join(t.TempDir(), "relay.key")
	if err := os.WriteFile(key, []byte("SECRET key"), 0o600); err != nil {
		t.Fatal(err)
	}
	text := running.Config + fmt.Sprintf(`
[[domain.binding]]
ipv4 = "100.64.1.1" # for SECRET in a comment
ipv6 = "3fff::7"
customer = "SECRET in the config"
[api]
listen = "127.0.0.1:8443"
cert_file = %[1]q
key_file = %[1]q
ca_file = %[1]q
admins = ["ansible"]
`, key)
	r := running.StartWith(t, text, control.Options{})
	b := running.Binding(1, 1)
	b.Customer = "SECRET at run time"
	r.Add(t, b)
	block := api.OverrideRequest{Action: api.Block, Subscribers: []string{"100.64.1.1"}, Reason: "SECRET has not paid"}
	if _, err := r.Override(t.Context(), block); err != nil {
		t.Fatal(err)
	}
	r.Queues[0].Offer(craft.Between("10.2.3.4", "100.64.1.1").UDP(1, 2, []byte("SECRET payload")))
	running.Await(t, "drops", func() bool { return r.Monitor.Status().Dropped["blocked"] > 0 })
	r.Write(t, strings.Replace(text, "SECRET in the config", `a bell\u0007, \" and SECRET`, 1))
	if _, err := r.Changes.Reload(api.How{}, 0); !strings.Contains(fmt.Sprint(err), "SECRET") {
		t.Fatal("the refusal was to quote the name:", err)
	}
	r.Write(t, text)

	client := mgmt.NewClient(running.Serve(t, mgmt.NewServer(r.Relay, nil)))
	files, gaps := unpack(t, Source{Relay: client, Version: "1.2.3", IsLocal: true})
	for name, want := range map[string]string{
		"version.txt": "1.2.3", "config.toml": "[port.access]", "running.toml": "100.64.1.1", "log.txt": "customer",
		"status.json": `"blocked"`, "metrics.txt": "softwired_healthy", "last-hour.json": `"hour"`,
		"host-check.txt": "core", "devices.json": "net_null0",
	} {
		if !strings.Contains(files[name], want) {
			t.Errorf("%s lacks %s: %s; %v", name, want, files[name], gaps)
		}
	}
	for name, text := range files {
		if strings.Contains(text, "SECRET") || path.Ext(name) == ".json" && !json.Valid([]byte(text)) {
			t.Errorf("%s: %s", name, text)
		}
	}

	files, gaps = unpack(t, Source{Relay: mgmt.NewClient(key + ".sock"), IsLocal: true, Config: r.Path})
	if len(gaps) == 0 || files["config.toml"] == "" || !strings.Contains(files["missing.txt"], "nothing is listening") {
		t.Errorf("with the relay away: %v", files)
	}
}
