// What the assembly loops share. Each loop takes one frame at a time through a row of checks. A check that
// fails jumps to the label next, which leaves the frame as it came, for the Go loops.
//
// These registers hold the same in every loop. AX points at the IP header in hand, and CX and DX are scratch.

#define PATH       R14 // the *Path
#define FRAME      SI  // the pktio.Frame in hand
#define QUERY      DI  // the rules.Query that is being written, or acted on
#define LAST       R9  // the end of the frames or queries that the loop walks
#define TRANSPORTS R12 // the table of that name, by protocol
#define SWAP       X13 // turns a rules.Addr into its bytes, and back

#define START \
	LEAQ    ·transports(SB), TRANSPORTS \
	MOVQ    $0x0001020304050607, AX     \
	VMOVQ   AX, SWAP                    \
	MOVQ    $0x08090a0b0c0d0e0f, AX     \
	VPINSRQ $1, AX, SWAP, SWAP

// FETCH_DX asks for the cache line at DX, to write it. The assembler has no name for PREFETCHW.
#define FETCH_DX BYTE $0x0f; BYTE $0x0d; BYTE $0x0a

// IS_REMOTE goes on only if bit CX>>16 of a prefilter's map is clear, which shows that an address is remote.
#define IS_REMOTE(map, prefilter) \
	MOVL CX, DX               \
	SHRL $22, DX              \
	SHRL $16, CX              \
	MOVQ map(prefilter)(DX*8), DX \
	BTQ  CX, DX               \
	JCS  next

// PLAIN4 goes on only with a whole datagram whose header has no options and a good checksum.
// The header sums to a multiple of 0xffff if its product with the inverse is small.
#define PLAIN4 \
	MOVQ  (AX), CX                    \
	MOVL  16(AX), DX                  \
	ADDQ  CX, DX                      \
	ADCQ  8(AX), DX                   \
	ADCQ  $0, DX                      \
	IMULQ plainConstants<>+0(SB), DX  \
	CMPQ  DX, plainConstants<>+8(SB)  \
	JHI   next                        \
	ANDQ  plainConstants<>+16(SB), CX \
	CMPQ  CX, $0x45                   \
	JNE   next

#define PLAIN_CONSTANTS \
	DATA  plainConstants<>+0(SB)/8, $0xfffefffefffeffff  \
	DATA  plainConstants<>+8(SB)/8, $0x0001000100010001  \
	DATA  plainConstants<>+16(SB)/8, $0xff3f0000000000ff \
	GLOBL plainConstants<>(SB), RODATA|NOPTR, $24

// The rest is for the loops that rewrite.

#define VIA         BX  // the query's fib.Adjacency
#define LENGTH      R8  // of the packet: first as it came, and then as it leaves
#define ADJACENCIES R10 // the first of them
#define FRAMES      R11 // the first of the burst
#define FINISH      R13 // a Frame's Len, Shift, Out and Link, less the packet's length
#define LINK        Y14 // the Ethernet header to leave with, from Path.out

// START_REWRITING takes the queries in QUERY and their number in LAST. The IP header will move by shift.
#define START_REWRITING(shift, port) \
	START                             \
	IMULQ   $query__size, LAST        \
	ADDQ    QUERY, LAST               \
	MOVQ    Path_fib(PATH), AX      \
	MOVQ    fibLayout_Adjacencies(AX), ADJACENCIES  \
	MOVQ    Path_frames(PATH), FRAMES \
	VMOVDQU Path_out(PATH), LINK      \
	MOVQ    Path_inLen(PATH), AX      \
	SUBQ    Path_outLen(PATH), AX     \
	LEAL    shift(AX), AX             \
	SHLL    $16, AX                   \
	MOVQ    $(port<<32), FINISH       \
	ORQ     AX, FINISH                \
	MOVQ    Path_outLink(PATH), AX     \
	SHLQ    $40, AX                    \
	ORQ     AX, FINISH                 \
	ORQ     Path_outLen(PATH), FINISH \
	JMP     test

// TAKE finds a query's adjacency, frame and header, if that field of its adjacency holds the carrier in DX.
#define TAKE(field) \
	MOVL    query_Path(QUERY), VIA \
	IMULQ   $adjacency__size, VIA      \
	ADDQ    ADJACENCIES, VIA            \
	CMPB    field(VIA), DX         \
	JNE     next                     \
	MOVWLZX query_Tag(QUERY), FRAME  \
	SHLL    $4, FRAME                \
	ADDQ    FRAMES, FRAME            \
	MOVQ    frame_Data(FRAME), AX    \
	ADDQ    Path_inLen(PATH), AX

// LIST_SYN lists a SYN whose MSS is to be clamped once it has been sent. It leaves the protocol in R15.
#define LIST_SYN(proto, transport) \
	MOVBLZX proto(AX), R15                       \
	MOVBLZX adjacency_Clamp(VIA), CX               \
	ANDB    (transport+13)(AX), CX               \
	TESTB   CX, transport_syn(TRANSPORTS)(R15*8) \
	JEQ     4(PC)                                \
	MOVQ    Path_synCount(PATH), CX              \
	MOVQ    QUERY, Path_syns(PATH)(CX*8)         \
	INCQ    Path_synCount(PATH)

// FOLD folds the sum in CX to 16 bits, as header.Sum does.
#define FOLD \
	RORXQ $32, CX, DX \
	ADDQ  DX, CX      \
	SHRQ  $32, CX     \
	RORXL $16, CX, DX \
	ADDL  DX, CX      \
	SHRL  $16, CX

// PUT4 writes an IPv4 header at an offset, around the addresses that are there. CX has the TOS in
// bits 16 to 23, DX the flags, and R15 the TTL and protocol as they are stored. It spends FRAME.
#define PUT4(at) \
	ANDL   $0xff0000, CX                 \
	LEAL   0x45000000(CX)(LENGTH*1), CX  \
	BSWAPL CX                            \
	MOVL   CX, at(AX)                    \
	ADDL   $const_idStep, Path_ids(PATH) \
	MOVWLZX Path_ids(PATH), FRAME        \
	SHLL   $16, FRAME                    \
	ORL    FRAME, DX                     \
	BSWAPL DX                            \
	MOVL   DX, (at+4)(AX)                \
	MOVW   R15, (at+8)(AX)               \
	ADDQ   DX, CX                        \
	ADDQ   R15, CX                       \
	ADDQ   (at+12)(AX), CX               \
	ADCQ   $0, CX                        \
	FOLD                                 \
	NOTL   CX                            \
	MOVW   CX, (at+10)(AX)

// SEND is Path.finish, for a packet of LENGTH bytes, and counts it in Path.account. It leaves FRAME as scratch.
#define SEND(direction) \
	LEAQ    (FINISH)(LENGTH*1), CX             \
	MOVQ    CX, frame_Len(FRAME)               \
	MOVL    query_Rule(QUERY), FRAME           \
	CMPL    FRAME, $const_countedRules         \
	INCL    FRAME                              \
	CMOVLCC adjacency_Account(VIA), FRAME        \
	SHLQ    $5, FRAME                          \
	ADDQ    Path_accounts(PATH), FRAME         \
	INCQ    (direction+traffic_Packets)(FRAME) \
	ADDQ    LENGTH, (direction+traffic_Bytes)(FRAME)

#define NEXT_QUERY \
next:                        \
	ADDQ $query__size, QUERY \
test:                        \
	CMPQ QUERY, LAST         \
	JCS  loop                \
	VZEROUPPER               \
	RET
