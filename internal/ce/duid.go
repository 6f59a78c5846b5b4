package ce

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"
)

// identify returns the name under which the CE asks on an interface. One with no MAC, as with PPPoE, borrows
// another interface's (RFC 8415, 11.4). If none has a lasting one, the name is a random one that is kept in a folder.
func identify(wan *net.Interface, all []net.Interface, dir string) (dhcpv6.DUID, error) {
	hasMAC := func(i net.Interface) bool {
		return slices.ContainsFunc(i.HardwareAddr, func(b byte) bool { return b != 0 })
	}
	const locallyAdministered = 2 // and so perhaps new at each boot
	if !hasMAC(*wan) {
		if at := slices.IndexFunc(all, func(i net.Interface) bool {
			return len(i.HardwareAddr) == 6 && hasMAC(i) && i.HardwareAddr[0]&locallyAdministered == 0
		}); at >= 0 {
			wan = &all[at]
		}
	}
	if hasMAC(*wan) {
		return &dhcpv6.DUIDLL{HWType: iana.HWTypeEthernet, LinkLayerAddr: wan.HardwareAddr}, nil
	}
	path := filepath.Join(dir, "duid")
	id := &dhcpv6.DUIDUUID{}
	if kept, _ := os.ReadFile(path); len(kept) == len(id.UUID) {
		copy(id.UUID[:], kept)
		return id, nil
	}
	_, _ = rand.Read(id.UUID[:]) // it never fails
	id.UUID[6], id.UUID[8] = id.UUID[6]&0x0f|0x40, id.UUID[8]&0x3f|0x80
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		err = os.WriteFile(path, id.UUID[:], 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("%s has no MAC, so the CE needs a name of its own: %w; "+
			"set state_dir to a folder that it can write", wan.Name, err)
	}
	return id, nil
}
