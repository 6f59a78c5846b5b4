package upnp

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

// Group is where hosts search, and where the gateway announces itself.
var Group = netip.MustParseAddrPort("239.255.255.250:1900")

// maxAge is how long a host may remember the gateway.
const maxAge = 30 * time.Minute

// A target is something that can be searched for.
type target struct {
	name, uuid string
	version    int
}

func targets(seed string) (all []target) {
	for _, version := range versions {
		all = append(all, target{"upnp:rootdevice", devices[0].uuid(version, seed), version})
		for _, d := range devices {
			uuid := d.uuid(version, seed)
			all = append(all, target{uuid, uuid, version}, target{d.kind(version), uuid, version})
			if d.service != nil {
				all = append(all, target{d.serviceKind(version), uuid, version})
			}
		}
	}
	return all
}

// message completes an answer or an announcement.
func (t target) message(start string, own netip.Addr) []byte {
	unique := t.uuid
	if t.name != t.uuid {
		unique += "::" + t.name
	}
	return fmt.Appendf(nil, "%s\r\nUSN: %s\r\nLOCATION: http://%s:%d/%d\r\nCACHE-CONTROL: max-age=%.0f\r\n"+
		"SERVER: Linux/1 UPnP/1.0 softwired/1\r\n\r\n", start, unique, own, ControlPort, t.version, maxAge.Seconds())
}

// answers returns the answers to a search, from the gateway at own.
func answers(search []byte, seed string, own netip.Addr) (all [][]byte) {
	ended := append(bytes.Clone(search), "\r\n"...) // some hosts leave out the last, empty line
	r, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(ended)))
	if err != nil || r.Method != "M-SEARCH" || strings.Trim(r.Header.Get("Man"), `"`) != "ssdp:discover" {
		return nil
	}
	for _, t := range targets(seed) {
		if wanted := r.Header.Get("St"); wanted == t.name || wanted == "ssdp:all" {
			all = append(all, t.message("HTTP/1.1 200 OK\r\nEXT:\r\nST: "+t.name, own))
		}
	}
	return all
}

// announcements say that the gateway is "alive", or "byebye".
func announcements(state, seed string, own netip.Addr) (all [][]byte) {
	for _, t := range targets(seed) {
		start := fmt.Sprintf("NOTIFY * HTTP/1.1\r\nHOST: %s\r\nNT: %s\r\nNTS: ssdp:%s", Group, t.name, state)
		all = append(all, t.message(start, own))
	}
	return all
}
