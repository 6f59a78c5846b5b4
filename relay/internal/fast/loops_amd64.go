package fast

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// The loops in *_amd64.s do for plain TCP, UDP and echoes what their Go twins do, check for check, in half the
// instructions: nothing spills, and an address moves or compares as one register. They know only the
// table's prefilter, and leave to the twins any address that it cannot show to be remote.
var assemblyLoops = func() *loops {
	if !cpu.X86.HasAVX2 || !cpu.X86.HasBMI2 {
		return nil
	}
	return &loops{
		admit4AVX, admit6AVX, admitTranslatedAVX, translateTo6AVX, translateTo4AVX, wrapIn6AVX, wrapIn4AVX,
		unwrapFrom6AVX, unwrapFrom4AVX,
	}
}()

func admit4AVX(p *Path, outerLen int) int
func admit6AVX(p *Path, outerLen int) int
func admitTranslatedAVX(p *Path, shift int) int
func translateTo6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
func translateTo4AVX(p *Path, queries []rules.Query, c fib.Carrier) int
func wrapIn6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
func wrapIn4AVX(p *Path, queries []rules.Query, c fib.Carrier) int
func unwrapFrom6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
func unwrapFrom4AVX(p *Path, queries []rules.Query, c fib.Carrier) int

// The assembly sees only this package's names, so these stand for other packages'.
//
//nolint:unused // the assembly uses them
type (
	frame     pktio.Frame
	query     rules.Query
	prefilter rules.Prefilter
	fibLayout fib.FIB
	adjacency fib.Adjacency
	shuffles  fib.Shuffles
	pattern   link.Pattern
	account   count.Account
	traffic   count.Traffic
)

//nolint:unused // the assembly uses them
const (
	lookAhead        = 16 // frames, in the loops that admit
	rewriteAhead     = 8  // queries; a rewrite takes longer
	toInternet       = pktio.Internet
	toAccess         = pktio.Access
	countedRules     = count.Rules
	defaultTTL       = header.DefaultTTL
	largestWithoutDF = xlat.LargestWithoutDF
	prefilterFactor  = rules.HashFactor
	idStep           = header.IDStep
	translated       = fib.Translated
	inner6           = fib.SixInFour | fib.SixInSix
	adjacencyRelay   = unsafe.Offsetof(fib.Adjacency{}.Relay)
)

// The assembly takes these for granted.
var (
	_ [16]byte = [unsafe.Sizeof(pktio.Frame{})]byte{}
	_ [8]byte  = [unsafe.Sizeof(transport{})]byte{}
	_ [2]byte  = [unsafe.Offsetof(pktio.Frame{}.Shift) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
	_ [4]byte  = [unsafe.Offsetof(pktio.Frame{}.Out) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
	_ [5]byte  = [unsafe.Offsetof(pktio.Frame{}.Link) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
	_ [32]byte = [unsafe.Sizeof(Path{}.own)]byte{}
	_ [32]byte = [unsafe.Sizeof(count.Account{})]byte{}
)
