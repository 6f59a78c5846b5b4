package xlat

import (
	"encoding/binary"

	"softwired/relay/internal/header"
	"softwired/rules"
)

// ICMP extensions are a header and then objects, each of which starts with its length, class and type (RFC 4884, 7).
const (
	extensionsVersion   = 2 << 4
	extensionsHeaderLen = 4
	objectHeaderLen     = 4

	classInterface = 2      // RFC 5837, 4
	roleMask       = 3 << 6 // role 0 is the interface on which the packet arrived
	hasAddress     = 1 << 2
	familyIPv6     = 2
	routerLen      = objectHeaderLen + 4 + 16
)

// nameRouter appends to b the extensions that an error had, and an object with the address of its sender
// (RFC 6791, 4). It returns nil if they are damaged, or already tell of the interface, which may be told only once.
func nameRouter(b, extensions []byte, router rules.Addr) []byte {
	if len(extensions) == 0 {
		b = append(b, extensionsVersion, 0, 0, 0)
	} else if len(extensions)+routerLen > cap(b) || !lacksInterface(extensions) {
		return nil
	}
	b = append(b, extensions...)
	b = append(b, 0, routerLen, classInterface, hasAddress, 0, familyIPv6, 0, 0)
	b = header.AppendAddr6(b, router)
	clear(b[2:4])
	binary.BigEndian.PutUint16(b[2:], header.Sum(0).Bytes(b).Checksum())
	return b
}

// lacksInterface reports whether extensions are sound, and say nothing of the interface on which the packet arrived.
func lacksInterface(extensions []byte) bool {
	if len(extensions) < extensionsHeaderLen || extensions[0] != extensionsVersion {
		return false
	}
	hasChecksum := binary.BigEndian.Uint16(extensions[2:]) != 0
	if hasChecksum && header.Sum(0).Bytes(extensions).Checksum() != 0 {
		return false
	}
	objects := extensions[extensionsHeaderLen:]
	for len(objects) >= objectHeaderLen {
		length := int(binary.BigEndian.Uint16(objects))
		if length < objectHeaderLen || length > len(objects) || length%4 != 0 {
			return false
		}
		if objects[2] == classInterface && objects[3]&roleMask == 0 {
			return false
		}
		objects = objects[length:]
	}
	return len(objects) == 0
}
