#include "go_asm.h"
#include "textflag.h"
#include "loops_amd64.h"

PLAIN_CONSTANTS

// The loops that admit have these registers, besides those in loops_amd64.h.
#define TAG        R8  // the index of the frame in hand
#define OFFSET     R10 // from a frame's start to the IP header that is checked
#define PREFILTER  R11 // the *rules.Prefilter
#define REMOTE     R13 // the offset of the remote host's address, from the header's first address
#define SUBSCRIBER BX  // the same for the subscriber's
#define WANT       Y14 // the first bytes that a frame for this link has
#define MASK       Y15 // which bits of those count

// START_ADMITTING takes outerLen in OFFSET.
#define START_ADMITTING \
	START                               \
	MOVQ    Path_frames(PATH), FRAME    \
	MOVQ    (Path_frames+8)(PATH), LAST \
	SHLQ    $4, LAST                    \
	ADDQ    FRAME, LAST                 \
	LEAQ    Path_queries(PATH), QUERY   \
	MOVQ    Path_in(PATH), AX           \
	VMOVDQU pattern_Want(AX), WANT      \
	VMOVDQU pattern_Mask(AX), MASK      \
	MOVQ    Path_fib(PATH), AX        \
	MOVQ    fibLayout_Prefilter(AX), PREFILTER      \
	ADDQ    Path_inLen(PATH), OFFSET    \
	XORL    TAG, TAG                    \
	JMP     test

// SIDES says where each address is, after the first: the subscriber's comes first on the way up.
#define SIDES(size) \
	XORL    REMOTE, REMOTE     \
	MOVL    $size, SUBSCRIBER  \
	TESTQ   OFFSET, OFFSET     \
	CMOVLNE SUBSCRIBER, REMOTE \
	XORL    REMOTE, SUBSCRIBER

// FETCH_FIRST asks for the first cache line of a later frame, and leaves its address in DX. A processor can wait for
// only so many lines at once, so the requests are spread over the loop.
#define FETCH_FIRST \
	LEAQ    (const_lookAhead*frame__size)(FRAME), DX \
	CMPQ    DX, LAST                                 \
	CMOVQCC FRAME, DX                                \
	MOVQ    frame_Data(DX), DX                       \
	FETCH_DX

// FETCH_SECOND asks for the other line that the pass will write, of the frame that starts at DX.
#define FETCH_SECOND \
	ADDQ Path_secondLine(PATH), DX \
	FETCH_DX

// ACCEPT goes on only with a frame that is undecided and has the link's header. It points AX at the IP header.
#define ACCEPT \
	CMPB   frame_Out(FRAME), $0  \
	JNE    other                 \
	MOVQ   frame_Data(FRAME), AX \
	VPXOR  (AX), WANT, Y0        \
	VPTEST MASK, Y0              \
	JNE    other                 \
	ADDQ   OFFSET, AX

// PORT puts the subscriber's port in the query, for a payload of CX bytes. It reads the four bytes that end with it.
#define PORT(proto, port) \
	MOVBLZX proto(AX), DX                            \
	CMPL    CX, transport_shortest(TRANSPORTS)(DX*8) \
	JLT     echo                                     \
	MOVBEL  port, DX                                 \
ported:                                              \
	MOVW    DX, query_Port(QUERY)

// ECHO is PORT's other branch. The types of a family's request and reply differ in one bit.
#define ECHO(proto, at, reply, bit) \
echo:                      \
	CMPL    DX, $proto     \
	JNE     next           \
	CMPL    CX, $8         \
	JLT     next           \
	MOVBLZX at(AX), DX     \
	XORL    $reply, DX     \
	ANDL    $~bit, DX      \
	JNE     next           \
	MOVBEL  (at+2)(AX), DX \
	JMP     ported

// WHOLE checks the TTL, and that the frame holds all of a payload of CX bytes.
#define WHOLE(ttl, headerLen) \
	CMPB    ttl(AX), $1                 \
	JLS     next                        \
	LEAL    headerLen(CX)(OFFSET*1), CX \
	MOVWLZX frame_Len(FRAME), DX        \
	CMPL    CX, DX                      \
	JGT     next

#define PLAIN6 \
	MOVBEL  2(AX), CX \
	MOVWLZX CX, CX    \
	PORT(6, 38(AX))   \
	WHOLE(7, 40)

// NEXT_FRAME keeps the query, goes on, and in the end leaves the number of queries in QUERY.
#define NEXT_FRAME \
	MOVW TAG, query_Tag(QUERY)  \
	ADDQ $query__size, QUERY    \
other:                          \
	INCL TAG                    \
	ADDQ $frame__size, FRAME    \
test:                           \
	CMPQ FRAME, LAST            \
	JCS  loop                   \
	LEAQ Path_queries(PATH), AX \
	SUBQ AX, QUERY              \
	SHRQ $5, QUERY              \
	VZEROUPPER

// SKIP lists a frame of this pass that is not plain, for the Go loops.
#define SKIP \
	MOVQ Path_skippedCount(PATH), CX   \
	MOVB TAG, Path_skipped(PATH)(CX*1) \
	INCQ Path_skippedCount(PATH)       \
	JMP  other

// admit4AVX writes a query for each plain IPv4 packet, bare or in a tunnel.
// R15 holds the offset of the subscriber's port among the two, and CX the length of the payload.
//
// func admit4AVX(p *Path, outerLen int) int
TEXT ·admit4AVX(SB), NOSPLIT, $0-24
	MOVQ p+0(FP), PATH
	MOVQ outerLen+8(FP), OFFSET
	SIDES(4)
	MOVL SUBSCRIBER, R15
	SHRL $1, R15 // and its port
	START_ADMITTING

loop:
	FETCH_FIRST
	FETCH_SECOND
	ACCEPT
	PLAIN4
	MOVBEL  (AX), CX
	MOVWLZX CX, CX
	SUBL    $20, CX
	PORT(9, 18(AX)(R15*1))
	WHOLE(8, 20)
	MOVBEL  12(AX)(REMOTE*1), CX
	IS_REMOTE(prefilter_IPv4, PREFILTER)
	MOVBEL  12(AX)(SUBSCRIBER*1), CX
	MOVL    CX, query_IP(QUERY)
	NEXT_FRAME
	MOVQ    QUERY, ret+16(FP)
	RET
	ECHO(1, 20, 0, 8)

next:
	SKIP

// NOT_OWN passes over an address, whose top half is in CX, that may be on a link of the relay's.
#define NOT_OWN \
	MOVQ         CX, DX                 \
	IMULQ        R15, DX                \
	SHRQ         $48, DX                \
	VMOVD        DX, X0                 \
	VPBROADCASTW X0, Y0                 \
	VPCMPEQW     Path_own(PATH), Y0, Y0 \
	VPTEST       Y0, Y0                 \
	JNE          next

// admit6AVX writes a query for each plain IPv6 packet of 6rd or SAM, bare or in a tunnel.
// R15 holds the factor that hashes an address. CX holds the length of the payload, and then an address's top half.
//
// func admit6AVX(p *Path, outerLen int) int
TEXT ·admit6AVX(SB), NOSPLIT, $0-24
	MOVQ p+0(FP), PATH
	MOVQ outerLen+8(FP), OFFSET
	SIDES(16)
	MOVQ $const_prefilterFactor, R15
	START_ADMITTING

loop:
	FETCH_FIRST
	FETCH_SECOND
	ACCEPT
	MOVBLZX (AX), CX
	SHRL    $4, CX
	CMPL    CX, $6
	JNE     next
	PLAIN6
	MOVBEQ  8(AX)(SUBSCRIBER*1), CX
	NOT_OWN
	MOVBEQ  8(AX)(REMOTE*1), CX
	NOT_OWN
	MOVQ    CX, DX
	SHRQ    $61, DX
	CMPL    DX, $1 // all of 2000::/3 is forwardable, but for some of 2001::/23
	JNE     next
	MOVQ    CX, DX
	SHRQ    $41, DX
	CMPL    DX, $(0x2001<<7)
	JEQ     next
	ANDQ    prefilter_Mask(PREFILTER), CX
	IMULQ   R15, CX
	SHRQ    $32, CX
	IS_REMOTE(prefilter_IPv6, PREFILTER)
	VMOVDQU 8(AX)(SUBSCRIBER*1), X0
	VPSHUFB SWAP, X0, X0
	VMOVDQU X0, query_To(QUERY)
	MOVL    $0, query_IP(QUERY)
	NEXT_FRAME
	MOVQ    QUERY, ret+16(FP)
	RET
	ECHO(58, 40, 129, 1)

next:
	SKIP

// admitTranslatedAVX writes a query for each plain translated packet from a subscriber.
// R15 holds the shift that brings the IPv4 address out of the source's interface ID. REMOTE and SUBSCRIBER are unused.
// It reads only a frame's first cache line. The second is left to translateTo4AVX, which has the work to hide the wait.
//
// func admitTranslatedAVX(p *Path, shift int) int
TEXT ·admitTranslatedAVX(SB), NOSPLIT, $0-24
	MOVQ p+0(FP), PATH
	MOVQ shift+8(FP), R15
	XORL OFFSET, OFFSET
	START_ADMITTING

loop:
	FETCH_FIRST
	ACCEPT
	PLAIN6
	VMOVDQU 8(AX), X0
	VPSHUFB SWAP, X0, X0
	VMOVDQU X0, query_To(QUERY)
	MOVBEQ  16(AX), CX
	SHRXQ   R15, CX, CX
	MOVL    CX, query_IP(QUERY)
	NEXT_FRAME
	MOVQ    QUERY, ret+16(FP)
	RET
	ECHO(58, 40, 129, 1)

next:
	MOVQ frame_Data(FRAME), DX
	FETCH_SECOND
	SKIP
