//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

// A browser is Chromium, driven by the W3C's WebDriver protocol.
type browser struct {
	*testing.T
	session string
}

// The keys that WebDriver has no character for.
const tabKey, enterKey = "\ue004", "\ue007"

func (l *lab) browser(t *testing.T) *browser {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	l.check(err)
	free.Close()
	driver := exec.Command("chromedriver", fmt.Sprint("--port=", free.Addr().(*net.TCPAddr).Port))
	driver.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	l.check(driver.Start())
	l.onClose(func() {
		_ = syscall.Kill(-driver.Process.Pid, syscall.SIGKILL)
		_ = driver.Wait()
	})
	b := &browser{t, "http://" + free.Addr().String() + "/session"}
	l.await("chromedriver", func() bool {
		conn, err := net.Dial("tcp", free.Addr().String())
		return err == nil && conn.Close() == nil
	})
	flags := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-crash-reporter", "--no-proxy-server",
		"--hide-scrollbars", "--user-data-dir=" + l.path("chromium"),
	}
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox")
	}
	var started struct{ SessionID string }
	b.do("", fields{"capabilities": fields{"alwaysMatch": fields{
		"goog:chromeOptions": fields{"args": flags}, "goog:loggingPrefs": fields{"browser": "ALL"},
	}}}, &started)
	b.session += "/" + started.SessionID
	return b
}

type fields = map[string]any

func (b *browser) do(path string, request fields, result any) {
	b.Helper()
	body, _ := json.Marshal(request)
	answer, err := http.Post(b.session+path, "application/json", bytes.NewReader(body))
	if err != nil {
		b.Fatal(err)
	}
	defer answer.Body.Close()
	var reply struct{ Value json.RawMessage }
	if err := json.NewDecoder(answer.Body).Decode(&reply); err != nil || answer.StatusCode != http.StatusOK {
		b.Fatalf("%s: %v %.500s", path, err, reply.Value)
	}
	if result != nil {
		_ = json.Unmarshal(reply.Value, result)
	}
}

func (b *browser) open(address string) { b.do("/url", fields{"url": address}, nil) }

// eval returns a JavaScript expression's value, as text.
func (b *browser) eval(expression string) (value string) {
	b.Helper()
	b.do("/execute/sync", fields{"script": "return String(" + expression + ")", "args": []any{}}, &value)
	return value
}

func (b *browser) text() string { return b.eval("document.body?.innerText") }

// press types at whatever has the focus.
func (b *browser) press(keys string) {
	var actions []fields
	for _, key := range keys {
		actions = append(actions, fields{"type": "keyDown", "value": string(key)})
		actions = append(actions, fields{"type": "keyUp", "value": string(key)})
	}
	b.do("/actions", fields{"actions": []fields{{"type": "key", "id": "keyboard", "actions": actions}}}, nil)
}

// fill types into a field, or chooses a file for it.
func (b *browser) fill(selector, text string) {
	var element map[string]string
	b.do("/element", fields{"using": "css selector", "value": selector}, &element)
	for _, id := range element {
		b.do("/element/"+id+"/value", fields{"text": text}, nil)
	}
}

func (b *browser) devTools(command string, parameters fields, result any) {
	b.do("/goog/cdp/execute", fields{"cmd": command, "params": parameters}, result)
}

// look saves pictures of the page in a wide window and in a narrow one, and checks that it fits both.
func (b *browser) look(folder, name string) {
	for _, width := range []int{360, 1200} {
		size := fields{"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false}
		b.devTools("Emulation.setDeviceMetricsOverride", size, nil)
		if b.eval("document.documentElement.scrollWidth <= document.documentElement.clientWidth") != "true" {
			b.Errorf("%s is wider than a window of %d pixels", name, width)
		}
		var picture struct{ Data []byte }
		b.devTools("Page.captureScreenshot", fields{"captureBeyondViewport": true}, &picture)
		path := filepath.Join(folder, fmt.Sprint(name, "-", width, ".png"))
		if err := os.WriteFile(path, picture.Data, 0o644); err != nil {
			b.Fatal(err)
		}
	}
}

// complaints returns what the pages have logged, such as a breach of their content security policy.
func (b *browser) complaints() (all []struct{ Source, Message string }) {
	b.do("/se/log", fields{"type": "browser"}, &all)
	return all
}
