package relay

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// The loops in fast_*_amd64.s do what their Go twins do, check for check, in half the
// instructions: nothing spills, and an address moves or compares as one register. Their one
// shortcut is that they know only the table's sieve, and leave what it catches to the twins.
var tuned = func() *loops {
	if !cpu.X86.HasAVX2 || !cpu.X86.HasBMI2 {
		return &portable
	}
	return &loops{admit4AVX, admit6AVX, admitTranslatedAVX, translateTo6AVX, translateTo4AVX, wrapIn6AVX, wrapIn4AVX, unwrapFrom6AVX, unwrapFrom4AVX}
}()

func admit4AVX(e *Engine, outerLen int) int
func admit6AVX(e *Engine, outerLen int) int
func admitTranslatedAVX(e *Engine, stamp int) int
func translateTo6AVX(e *Engine, queries []rules.Query, c carrier) int
func translateTo4AVX(e *Engine, queries []rules.Query, c carrier) int
func wrapIn6AVX(e *Engine, queries []rules.Query, c carrier) int
func wrapIn4AVX(e *Engine, queries []rules.Query, c carrier) int
func unwrapFrom6AVX(e *Engine, queries []rules.Query, c carrier) int
func unwrapFrom4AVX(e *Engine, queries []rules.Query, c carrier) int

// The assembly sees only this package's names, so these stand for other packages'.
//
//nolint:unused // the assembly uses them
type (
	frame pktio.Frame
	query rules.Query
	sieve rules.Sieve
)

//nolint:unused // the assembly uses them
const (
	toInternet       = pktio.Internet
	toAccess         = pktio.Access
	defaultTTL       = header.DefaultTTL
	largestWithoutDF = xlat.LargestWithoutDF
	sieveFactor      = rules.SieveFactor
	laneRelay        = unsafe.Offsetof(lane{}.Relay)
	internetLink     = unsafe.Offsetof(Setup{}.links) + uintptr(pktio.Internet)*unsafe.Sizeof(link{})
	accessLink       = unsafe.Offsetof(Setup{}.links) + uintptr(pktio.Access)*unsafe.Sizeof(link{})
)

// The assembly takes these for granted.
var (
	_ [16]byte = [unsafe.Sizeof(pktio.Frame{})]byte{}
	_ [8]byte  = [unsafe.Sizeof(transport{})]byte{}
	_ [2]byte  = [unsafe.Offsetof(pktio.Frame{}.Shift) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
	_ [4]byte  = [unsafe.Offsetof(pktio.Frame{}.Out) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
)

// dmrShuffles is an Embedding for VPSHUFB, which puts an IPv4 address in or takes it out in one step.
type dmrShuffles struct{ prefix, mask, embed, extract [16]byte }

// newDMRShuffles finds where the bytes go by trying.
func newDMRShuffles(e *rules.Embedding) (d dmrShuffles) {
	const zero = 0x80
	base := e.Embed(0)
	d.prefix = [16]byte(header.AppendAddr6(nil, base))
	for i, b := range header.AppendAddr6(nil, e.Embed(0x01020304)) {
		if d.embed[i] = zero; b != d.prefix[i] {
			d.embed[i], d.extract[4-b] = b-1, byte(i)
		}
		other := d.prefix
		if other[i]++; !e.Contains(header.ReadAddr6(other[:])) {
			d.mask[i] = 0xff
		}
	}
	return d
}
