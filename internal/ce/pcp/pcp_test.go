package pcp

import (
	"encoding/hex"
	"net/netip"
	"strings"
	"testing"
	"time"

	"softwired/relay"
)

var client = netip.MustParseAddr("192.168.1.2")

func server() *Server {
	public := netip.MustParseAddr("192.0.2.18")
	return &Server{
		Public: public,
		Since:  time.Now().Add(time.Minute / 100),
		Grant: func(r relay.PortRequest) (netip.AddrPort, error) {
			if r.Insists && r.Port != 1232 {
				return netip.AddrPort{}, relay.ErrNotThat
			}
			return netip.AddrPortFrom(public, 1232), nil
		},
	}
}

// The messages are written out from the figures of RFC 6887 and 6886.
const (
	from     = " 00000000000000000000ffffc0a80102 "
	reserved = " 00000000 000000000000000000000000 " // after the epoch
	nonce    = " 0102030405060708090a0b0c "
	wish     = nonce + "11000000 1388 0050 00000000000000000000ffff00000000 "
	granted  = nonce + "11000000 1388 04d0 00000000000000000000ffffc0000212 "
	peer     = " 0035 0000 00000000000000000000ffff0a020304 "
)

var exchanges = map[string][2]string{
	"MAP":              {"02010000 00000e10" + from + wish, "02810000 00000e10" + reserved + granted},
	"too short a life": {"02010000 00000001" + from + wish, "02810000 00000078" + reserved + granted},
	"a deletion":       {"02010000 00000000" + from + wish, "02810000 00000000" + reserved + wish},
	"PREFER_FAILURE": {
		"02010000 00000e10" + from + wish + "02000000", "0281000b 0000001e" + reserved + wish + "02000000",
	},
	"THIRD_PARTY": {
		"02010000 00000e10" + from + wish + "01000010" + from,
		"02810005 00000708" + reserved + wish + "01000010" + from,
	},
	"an optional option": {"02010000 00000e10" + from + wish + "c8000000", "02810000 00000e10" + reserved + granted},
	"an option cut short": {
		"02010000 00000e10" + from + wish + "c8000008", "02810006 00000708" + reserved + wish + "c8000008",
	},
	"from behind a NAT": {
		"02010000 00000e10 00000000000000000000ffffc0a80909" + wish, "0281000c 00000708" + reserved + wish,
	},
	"PEER": {
		"02020000 00000e10" + from + nonce + "11000000 1388 0050 00000000000000000000ffff00000000" + peer,
		"02820000 00000e10" + reserved + granted + peer,
	},
	"ANNOUNCE":             {"02000000 00000000" + from, "02800000 00000000" + reserved},
	"another opcode":       {"02090000 00000000" + from, "02890004 00000708" + reserved},
	"another version":      {"0101", "02810001 00000708" + reserved},
	"a response":           {"02810000 00000e10" + from + wish, ""},
	"NAT-PMP: the address": {"0000", "00800000 00000000 c0000212"},
	"NAT-PMP: a mapping":   {"0002 0000 1388 0050 00000e10", "00820000 00000000 1388 04d0 00000e10"},
	"NAT-PMP: an opcode":   {"0009 0000 1388 0050", "00890005 1388 0050"},
}

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func TestAnswers(t *testing.T) {
	for name, x := range exchanges {
		if got := server().Answer(unhex(x[0]), client); string(got) != string(unhex(x[1])) {
			t.Errorf("%s:\ngot  %x\nwant %x", name, got, unhex(x[1]))
		}
	}
}

// FuzzPCP wants every answer to be a response, and of a length that a client takes.
func FuzzPCP(f *testing.F) {
	for _, x := range exchanges {
		f.Add(unhex(x[0]))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		got := server().Answer(request, client)
		if got != nil && (got[1]&isResponse == 0 || got[0] != 0 && (len(got) > longest || len(got)%4 != 0)) {
			t.Errorf("%x", got)
		}
	})
}
