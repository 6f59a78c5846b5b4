#include "go_asm.h"
#include "textflag.h"
#include "loops_amd64.h"

PLAIN_CONSTANTS

// READ_INNER is innerPacket.read for the packet at an offset, and lists a SYN to be clamped. It leaves
// the TOS in bits 16 to 23 of DX, which comes in as the carrier, and the tunnel's protocol in R15.
#define READ_INNER(at) \
	TESTB   $const_inner6, DX \
	JNE     inner6            \
	LIST_SYN((at+9), at+20)  \
	MOVBEL  at(AX), DX        \
	MOVWLZX DX, LENGTH        \
	MOVL    $4, R15           \
innerRead:

#define READ_INNER6(at) \
inner6:                        \
	LIST_SYN((at+6), at+40)   \
	MOVBEL  at(AX), DX         \
	SHRL    $4, DX             \
	MOVBEL  (at+2)(AX), LENGTH \
	MOVWLZX LENGTH, LENGTH     \
	ADDL    $40, LENGTH        \
	MOVL    $41, R15           \
	JMP     innerRead

// HOP is innerPacket.decrementTTL. For IPv6 it jumps to hop6, which comes back to hopped.
#define HOP(at) \
	CMPL    R15, $4         \
	JNE     hop6            \
	MOVBEL  (at+8)(AX), CX  \
	DECB    (at+8)(AX)      \
	ADDW    $0x101, CX      \
	ADCW    $-1, CX         \
	ROLW    $8, CX          \
	MOVW    CX, (at+10)(AX) \
hopped:

#define HOP6(at) \
	DECB (at+7)(AX) \
	JMP  hopped

// NO_LOOP is mayLoop for the IPv6 address at an offset.
#define NO_LOOP(at) \
	MOVBEL (const_adjacencyRelay+8)(VIA), CX \
	CMPL   CX, (at+12)(AX)                 \
	JEQ    next                            \
	CMPL   CX, (at+2)(AX)                  \
	JEQ    next

// FAR_END6 passes over an answer that is the relay's own end. It leaves the answer in X0, and that end in X1.
#define FAR_END6 \
	VMOVDQU query_To(QUERY), X0         \
	VMOVDQU const_adjacencyRelay(VIA), X1 \
	VPXOR   X0, X1, X2                  \
	VPTEST  X2, X2                      \
	JEQ     next                        \
	VPSHUFB SWAP, X0, X0                \
	VPSHUFB SWAP, X1, X1

// FAR_END4 is the same for IPv4, and passes over any address that may not be forwardable too.
#define FAR_END4 \
	MOVL (query_To+8)(QUERY), CX         \
	CMPL CX, (const_adjacencyRelay+8)(VIA) \
	JEQ  next                            \
	CMPB adjacency_Guarded(VIA), $0      \
	JNE  next                            \
	SHRL $8, CX                          \
	CMPL CX, $(192<<16)                  \
	JEQ  next                            \
	SHRL $8, CX                          \
	CMPL CX, $(169<<8|254)               \
	JEQ  next                            \
	SHRL $8, CX                          \
	JEQ  next                            \
	CMPL CX, $127                        \
	JEQ  next                            \
	CMPL CX, $224                        \
	JCC  next

// LEAVES passes over a packet that is too long for the internet, or whose ECN field would change
// (tunnel.KeepsECN). CX has the outer TOS where DX has the inner.
#define LEAVES \
	XORL  CX, DX                                    \
	BTL   $16, CX                                   \
	SBBL  CX, CX                                    \
	ANDL  CX, DX                                    \
	TESTL $(3<<16), DX                              \
	JNE   next                                      \
	CMPQ  LENGTH, Path_internetMTU(PATH) \
	JGT   next

// wrapIn6AVX puts an IPv6 header before each packet. AX stays at that packet, so the new header starts at -40.
// X0 holds the subscriber's end of the tunnel and X1 the relay's. R15 holds the tunnel's protocol, and DX the TOS.
//
// func wrapIn6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·wrapIn6AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(-40, const_toAccess)

loop:
	MOVBLZX c+32(FP), DX
	TAKE(adjacency_Carrier)
	FAR_END6
	READ_INNER(0)
	MOVWLZX adjacency_Longest(VIA), CX
	CMPL    LENGTH, CX
	JGT     next
	HOP(0)
	VMOVDQU LINK, (-40-32)(AX)
	ANDL    $0xff0000, DX
	ORL     $0x06000000, DX
	SHLQ    $20, DX
	ORQ     LENGTH, DX
	SHLQ    $8, DX
	ORQ     R15, DX
	SHLQ    $8, DX
	ORQ     $const_defaultTTL, DX
	BSWAPQ  DX
	MOVQ    DX, -40(AX)
	VMOVDQU X1, -32(AX)
	VMOVDQU X0, -16(AX)
	ADDL    $40, LENGTH
	SEND(account_Down)
	INCQ    ret+40(FP)
	NEXT_QUERY
	READ_INNER6(0)

hop6:
	HOP6(0)

// wrapIn4AVX puts an IPv4 header before each packet. AX stays at that packet, so the new header starts at -20.
// X0 holds both ends of the tunnel, and X2 the new header's flags. R15 holds the tunnel's protocol, and DX the TOS.
//
// func wrapIn4AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·wrapIn4AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(-20, const_toAccess)

loop:
	MOVBLZX c+32(FP), DX
	TAKE(adjacency_Carrier)
	FAR_END4
	READ_INNER(0)
	MOVWLZX adjacency_Longest(VIA), CX
	CMPL    LENGTH, CX
	JGT     next
	MOVBLZX 6(AX), CX
	SHLL    $8, CX
	VMOVD   CX, X2 // holds the flags
	HOP(0)
	VMOVDQU LINK, (-20-32)(AX)
	VMOVD   (query_To+8)(QUERY), X0
	VPINSRD $1, (const_adjacencyRelay+8)(VIA), X0, X0
	VPSHUFB SWAP, X0, X0
	VMOVQ   X0, -8(AX)
	ADDL    $20, LENGTH
	SEND(account_Down)
	MOVL    DX, CX
	VMOVD   X2, DX
	ANDL    $0x4000, DX
	SHLL    $8, R15
	ORL     $const_defaultTTL, R15
	PUT4(-20)
	INCQ    ret+40(FP)
	NEXT_QUERY
	READ_INNER6(0)

hop6:
	NO_LOOP(8)
	VMOVD adjacency_DF(VIA), X2
	HOP6(0)

// unwrapFrom6AVX takes the IPv6 header off each packet. AX stays at that header, so the packet starts at 40.
// X0 holds the source that the tunnel must have, and X1 the destination. R15 holds the protocol that it must have.
// DX holds the inner TOS, and CX the outer length and then the outer TOS.
//
// func unwrapFrom6AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·unwrapFrom6AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(40, const_toInternet)

loop:
	MOVBLZX c+32(FP), DX
	TAKE(adjacency_Upward)
	FAR_END6
	VPXOR   8(AX), X0, X0
	VPXOR   24(AX), X1, X1
	VPOR    X1, X0, X0
	VPTEST  X0, X0
	JNE     next
	READ_INNER(40)
	CMPB    R15, 6(AX)
	JNE     next
	MOVBEQ  (AX), CX
	SHRQ    $16, CX
	CMPW    CX, LENGTH
	JNE     next
	SHRQ    $20, CX
	LEAVES
	HOP(40)
	VMOVDQU LINK, (40-32)(AX)
	SEND(account_Up)
	INCQ    ret+40(FP)
	NEXT_QUERY
	READ_INNER6(40)

hop6:
	HOP6(40)

// unwrapFrom4AVX takes the IPv4 header off each packet. AX stays at that header, so the packet starts at 20.
// R15 holds the protocol that the tunnel must have. DX holds the inner TOS, and CX the outer TOS and length.
//
// func unwrapFrom4AVX(p *Path, queries []rules.Query, c fib.Carrier) int
TEXT ·unwrapFrom4AVX(SB), NOSPLIT, $0-48
	MOVQ p+0(FP), PATH
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ $0, ret+40(FP)
	START_REWRITING(20, const_toInternet)

loop:
	MOVBLZX c+32(FP), DX
	TAKE(adjacency_Upward)
	FAR_END4
	MOVBEL  12(AX), CX
	CMPL    CX, (query_To+8)(QUERY)
	JNE     next
	MOVBEL  16(AX), CX
	CMPL    CX, (const_adjacencyRelay+8)(VIA)
	JNE     next
	PLAIN4
	MOVBLZX c+32(FP), DX
	READ_INNER(20)
	CMPB    R15, 9(AX)
	JNE     next
	MOVBEL  (AX), CX
	SUBW    $20, CX
	CMPW    CX, LENGTH
	JNE     next
	LEAVES
	HOP(20)
	VMOVDQU LINK, (20-32)(AX)
	SEND(account_Up)
	INCQ    ret+40(FP)
	NEXT_QUERY
	READ_INNER6(20)

hop6:
	NO_LOOP(20+24)
	HOP6(20)
