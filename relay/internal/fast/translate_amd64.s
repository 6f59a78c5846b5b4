#include "go_asm.h"
#include "textflag.h"
#include "loops_amd64.h"

// Checksums are summed in the machine's byte order, which gives the same bytes (RFC 1071, 2B).

// CHECKSUM points R15, which holds the protocol, at the checksum, and passes over one that is zero.
// An echo goes aside, to have its type changed and its checksum made to look like one of TCP.
#define CHECKSUM(transport) \
	MOVBLZX transport_checksum(TRANSPORTS)(R15*8), R15 \
	TESTL   R15, R15                                   \
	JEQ     echo                                       \
	LEAQ    transport(AX)(R15*1), R15                  \
	CMPW    (R15), $0                                  \
	JEQ     next                                       \
found:

// ADD6 adds to CX the addresses of the IPv6 header at an offset.
#define ADD6(at) \
	ADCQ (at+8)(AX), CX  \
	ADCQ (at+16)(AX), CX \
	ADCQ (at+24)(AX), CX \
	ADCQ (at+32)(AX), CX \
	ADCQ $0, CX

// ZERO chooses between the two zeros: UDP keeps 0 to mean that there is no checksum.
#define ZERO(proto) \
zero:                   \
	XORL CX, CX         \
	CMPB proto(AX), $17 \
	JNE  summed         \
	DECL CX             \
	JMP  summed

// translateTo6AVX writes an IPv6 header over each IPv4 one. AX stays at the IPv4 header, so the new one starts at -20.
// R15 holds the protocol, and then points at the transport's checksum, whose new sum builds up in CX.
// DX holds the IPv4 header's first word, and later its two addresses. X0 holds each IPv6 address in turn.
//
// func translateTo6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·translateTo6AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(-20, const_toAccess)

loop:
	MOVL    $const_translated, DX
	TAKE(adjacency_Carrier)
	MOVBEL  (AX), DX
	MOVWLZX DX, LENGTH
	CMPW    LENGTH, adjacency_Longest(VIA)
	JHI     long

fits:
	LIST_SYN(9, 20)
	CHECKSUM(20)

	// The fields before the addresses land clear of the IPv4 header.
	VMOVDQU LINK, (-20-32)(AX)
	ANDL    $0xff0000, DX
	SHLL    $4, DX
	ORL     $0x60000000, DX
	BSWAPL  DX
	MOVL    DX, -20(AX)
	MOVWLZX 8(AX), DX
	DECL    DX // the TTL
	MOVL    LENGTH, CX
	SHLL    $16, CX
	LEAL    -(20<<16)(CX)(DX*1), DX
	BSWAPL  DX
	MOVL    DX, -16(AX)

	MOVQ    12(AX), DX
	VMOVQ   DX, X0
	VPSHUFB (adjacency_Shuffles+shuffles_Embed)(VIA), X0, X0
	VPOR    (adjacency_Shuffles+shuffles_Prefix)(VIA), X0, X0
	VMOVDQU X0, -12(AX)
	VMOVDQU query_To(QUERY), X0
	VPSHUFB SWAP, X0, X0
	VMOVDQU X0, 4(AX)

	MOVWLZX (R15), CX
	XORL    $0xffff, CX
	NOTQ    DX
	ADDQ    DX, CX
	ADD6(-20)
	FOLD
	XORL    $0xffff, CX
	JEQ     zero

summed:
	MOVW CX, (R15)
	ADDL $20, LENGTH
	SEND(account_Down)
	INCQ ret+40(FP)
	NEXT_QUERY

long:
	TESTB $0x40, 6(AX)
	JEQ   next
	CMPW  LENGTH, (adjacency_Longest+2)(VIA)
	JLS   fits
	JMP   next
	ZERO(-14)

echo:
	MOVBLZX 20(AX), R15
	MOVL    R15, CX
	SHRL    $3, CX
	MOVL    $129, DX
	SUBL    CX, DX
	MOVB    DX, 20(AX)
	SUBL    R15, DX
	LEAL    (58-20)(LENGTH), CX
	BSWAPL  CX
	ADDQ    DX, CX
	LEAQ    22(AX), R15
	MOVWLZX (R15), DX
	XORL    $0xffff, DX
	ADDQ    DX, CX
	ADDQ    12(AX), CX
	ADCQ    $0, CX
	FOLD
	NOTL    CX
	MOVW    CX, (R15)
	ADDW    $((58-1)<<8), 8(AX)
	MOVBEL  (AX), DX
	JMP     found

// FETCH_TRANSPORT asks for the second cache line of a later query's frame, where most of its transport header lies.
#define FETCH_TRANSPORT \
	LEAQ    (const_rewriteAhead*query__size)(QUERY), DX \
	CMPQ    DX, LAST                                    \
	CMOVQCC QUERY, DX                                   \
	MOVWLZX query_Tag(DX), DX                           \
	SHLL    $4, DX                                      \
	MOVQ    frame_Data(FRAMES)(DX*1), DX                \
	ADDQ    $const_cacheLine, DX                        \
	FETCH_DX

// translateTo4AVX writes an IPv4 header over each IPv6 one. AX stays at the IPv6 header, so the new one starts at 20.
// X1 holds the IPv6 destination, then the IPv4 one, and then both IPv4 addresses. R15 points at the
// transport's checksum, whose new sum builds up in CX, and in the end holds the TTL and the protocol.
//
// func translateTo4AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·translateTo4AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(20, const_toInternet)

loop:
	FETCH_TRANSPORT
	MOVL $const_translated, DX
	TAKE(adjacency_Upward)

	// The source must be the answer, and the destination under the DMR.
	VMOVDQU query_To(QUERY), X0
	VPSHUFB SWAP, X0, X0
	VPXOR   8(AX), X0, X0
	VMOVDQU 24(AX), X1
	VPXOR   (adjacency_Shuffles+shuffles_Prefix)(VIA), X1, X2
	VPAND   (adjacency_Shuffles+shuffles_Mask)(VIA), X2, X2
	VPOR    X2, X0, X0
	VPTEST  X0, X0
	JNE     next

	MOVBEL  2(AX), LENGTH
	MOVWLZX LENGTH, LENGTH
	ADDL    $20, LENGTH
	CMPQ    LENGTH, Path_internetMTU(PATH)
	JGT     next
	VPSHUFB (adjacency_Shuffles+shuffles_Extract)(VIA), X1, X1
	VMOVD   X1, CX
	MOVQ    Path_fib(PATH), R15
	MOVQ    fibLayout_Prefilter(R15), R15
	IS_REMOTE(prefilter_IPv4, R15)
	LIST_SYN(6, 40)
	CHECKSUM(40)

	VPINSRD $1, query_IP(QUERY), X1, X1
	VPSHUFB SWAP, X1, X1
	VMOVQ   X1, DX
	NOTQ    DX
	MOVWLZX (R15), CX
	ADDQ    DX, CX
	ADD6(0)
	FOLD
	CMPL    CX, $0xffff
	JEQ     zero

summed:
	MOVW    CX, (R15)
	VMOVQ   X1, 32(AX)
	SEND(account_Up)
	MOVBEL  (AX), CX
	SHRL    $4, CX
	MOVL    $const_largestWithoutDF, DX
	SUBL    LENGTH, DX
	SHRL    $17, DX
	ANDL    $0x4000, DX
	MOVBEL  4(AX), R15
	MOVWLZX R15, R15
	DECL    R15
	PUT4(20)
	VMOVDQU LINK, (20-32)(AX)
	INCQ    ret+40(FP)
	NEXT_QUERY
	ZERO(6)

echo:
	CMPL    44(AX), $0 // it may be nothing but zeros: see xlat.Transport
	JEQ     next
	MOVBLZX 40(AX), CX
	MOVL    $129, DX
	SUBL    CX, DX
	SHLL    $3, DX
	MOVB    DX, 40(AX)
	SUBL    DX, CX
	SHLL    $8, CX
	LEAL    (58-20)(CX)(LENGTH*1), CX
	VMOVD   X1, DX
	ADDQ    DX, CX
	MOVL    query_IP(QUERY), DX
	ADDQ    DX, CX
	BSWAPQ  CX
	LEAQ    42(AX), R15
	MOVWLZX (R15), DX
	ADDQ    DX, CX
	FOLD
	MOVW    CX, (R15)
	SUBL    $((58-1)<<16), 4(AX)
	JMP     found
