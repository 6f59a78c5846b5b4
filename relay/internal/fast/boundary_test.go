package fast_test

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
	"softwired/pktio"
	"softwired/relay"
	"softwired/relay/internal/fast"
	"softwired/rules"
)

func TestTheAssemblyIsWhatIsCompared(t *testing.T) {
	if runtime.GOARCH == "amd64" && !fast.HasAssembly() && os.Getenv("WITHOUT_AVX2") == "" {
		t.Error("this processor lacks AVX2 or BMI2, so the tests compare the Go loops with themselves; " +
			"set WITHOUT_AVX2=yes to accept that")
	}
}

// awkwardDomains have subscribers whose end of the tunnel is a martian, or is the relay's own.
func awkwardDomains() map[string]rules.Domain {
	prefix := netip.MustParsePrefix
	sam := func(relay, global, transit string) rules.Domain {
		rule := rules.Rule{GlobalPrefix: prefix(global), TransitPrefix: prefix(transit)}
		return rules.Domain{Name: "sam", Mode: rules.SAM, BRAddress: Addr(relay), Rules: []rules.Rule{rule}}
	}
	return map[string]rules.Domain{
		"IPv6 in all of IPv4":       sam("172.16.0.1", "3ffe::/32", "0.0.0.0/0"),
		"IPv4 in all of IPv4":       sam("172.16.0.1", "100.64.0.0/16", "0.0.0.0/0"),
		"IPv4 in the relay's IPv6":  sam("2001:db8:1::", "100.64.0.0/16", "2001:db8:1::/48"),
		"IPv6 in the relay's IPv6":  sam("2001:db8:1::", "3ffe::/32", "2001:db8:1::/48"),
		"IPv6 around a link's own":  sam("172.16.0.1", "2001:db8::/32", "10.0.0.0/8"),
		"IPv6 around a loop's ends": sam("172.16.0.1", "2002::/16", "0.0.0.0/0"),
	}
}

func (w *world) tryBoundaries(random *rand.Rand) {
	for from, frames := range BoundaryFrames(w.fast, random) {
		for burst := range slices.Chunk(frames, 32) {
			w.try(from, burst...)
		}
	}
}

func TestEveryPathAgreesAtTheBoundaries(t *testing.T) {
	seeds := uint64(32)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		newWorld(t, seed).tryBoundaries(rand.New(rand.NewPCG(seed, 6)))
	}
	for name, d := range awkwardDomains() {
		t.Run(name, func(t *testing.T) {
			w := &world{domains: []rules.Domain{d}}
			w.start(t, func(*[Access + 1]relay.Link) {})
			w.tryBoundaries(rand.New(rand.NewPCG(1, 6)))
		})
	}
}

// A tunnel packet that has been unwrapped still starts with its old link header, which a later pass would match.
func TestAFrameThatIsDecidedIsNotTakenAgain(t *testing.T) {
	r := NewRig(t, Example(t, "map-t"))
	frame := r.Link(Internet).Frame(IP("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil))
	var b pktio.Burst
	b.Load(nil, frame)
	b.Load(nil, frame)
	b.Frames[0].Out = Internet
	b.Links = r.Setup.LinksOf(Internet)
	r.Process(&b, 0)
	if !bytes.Equal(b.Frames[0].Bytes(), frame) || b.Frames[1].Out != Access {
		t.Errorf("the decided frame became %x, and the other goes to %v", b.Frames[0].Bytes(), b.Frames[1].Out)
	}
}

func TestEveryByteOfABundleCounts(t *testing.T) {
	w := &world{domains: Example(t, "map-t").Domains()}
	w.start(t, func(ports *[Access + 1]relay.Link) { ports[Internet].MTU = 1300 })
	down := IP("10.2.3.4", "192.0.2.18").UDP(80, 1232, make([]byte, 2000))
	up := w.try(Internet, w.fast.Link(Internet).Frame(IP("10.2.3.4", "192.0.2.18").UDP(80, 1232, nil)))[0].Packet()
	ends, _ := craft.Read(up)
	packets := map[pktio.Port][]byte{
		Internet: down, Access: IP(ends.Dst.String(), ends.Src.String()).UDP(1232, 80, make([]byte, 2000)),
	}
	for from, packet := range packets {
		for change := range 3 * 48 * 8 {
			pieces := craft.Fragments(packet, 800, uint16(change))
			piece := pieces[change%3]
			bit := change / 3
			piece[bit/8] ^= 1 << (bit % 8)
			if bit/16 != 5 { // that is IPv4's checksum
				copy(piece, MendAll(piece))
			}
			for i := range pieces {
				pieces[i] = w.fast.Link(from).Frame(pieces[i])
			}
			w.try(from, pieces...)
		}
	}
	if forwarded := w.fast.Counted().Forwarded; forwarded < 3000 {
		t.Errorf("only %d were forwarded", forwarded)
	}
}
