package ce

import (
	"crypto/rand"
	"fmt"
	"net"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"softwired/internal/store/state"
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
	id, err := keptName(dir)
	if err != nil {
		return nil, fmt.Errorf("%s has no MAC, so the CE needs a name of its own: %w", wan.Name, err)
	}
	return id, nil
}

func keptName(dir string) (*dhcpv6.DUIDUUID, error) {
	db, err := state.Open(dir)
	if err != nil {
		return nil, err
	}
	id := &dhcpv6.DUIDUUID{}
	var kept []byte
	if err := db.Get(state.DUID, &kept); err != nil || len(kept) == len(id.UUID) {
		copy(id.UUID[:], kept)
		db.Flush() // which migrates an earlier release's file
		return id, err
	}
	_, _ = rand.Read(id.UUID[:]) // it never fails
	id.UUID[6], id.UUID[8] = id.UUID[6]&0x0f|0x40, id.UUID[8]&0x3f|0x80
	return id, db.Commit(state.Changes{state.DUID: id.UUID[:]})
}
