#include "go_asm.h"
#include "textflag.h"

// Both loops have these registers.
#define QUERY DI // the one in hand
#define LAST  R8 // the end of the queries
#define SLOTS R9 // the table's first
#define PORT  DX // the query's port, and then the part of it that counts

// START takes the table in SI, the queries in QUERY and their number in LAST.
#define START \
	IMULQ $Query__size, LAST     \
	ADDQ  QUERY, LAST            \
	MOVQ  Table_slots(SI), SLOTS \
	JMP   test

#define NEXT \
	ADDQ $Query__size, QUERY \
test:                        \
	CMPQ QUERY, LAST         \
	JCS  loop                \
	RET

#define NODES R10 // the trie's first
#define RARE  R11 // the bits of a leaf that only Go can follow

// STEP follows an octet of the query's address, from the node that starts at AX.
#define STEP(octet) \
	MOVBLZX (Query_IP+3-octet)(QUERY), CX \
	ADDL    CX, AX                        \
	MOVQ    (NODES)(AX*8), AX

// pickDirect walks the trie, and writes down each query's slot. SI points at the table. AX holds the start of a
// node, then the leaf, and then the slot's index. BX holds the leaf's mask, and CX its shift.
//
// func pickDirect(t *Table, queries []Query) (all bool)
TEXT ·pickDirect(SB), NOSPLIT, $0-33
	MOVQ t+0(FP), SI
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVB $1, all+32(FP)
	MOVQ (Table_trie+trie_nodes)(SI), NODES
	MOVQ $(const_branch|const_sparse), RARE
	START

loop:
	MOVBLZX (Query_IP+3)(QUERY), AX
	MOVL    (Table_trie+trie_top)(SI)(AX*4), AX
	STEP(1)
	TESTQ   AX, AX
	JPL     leaf
	STEP(2)
	TESTQ   AX, AX
	JPL     leaf
	STEP(3)

leaf:
	TESTQ      RARE, AX
	JNE        search
	MOVWLZX    Query_Port(QUERY), PORT
	MOVQ       AX, BX
	SHRQ       $32, BX
	MOVL       BX, CX
	SHRL       $16, CX
	SHRL       CX, PORT
	ANDL       BX, PORT
	ADDL       PORT, AX
	MOVL       AX, Query_Rule(QUERY)
	SHLQ       $5, AX
	PREFETCHT0 (SLOTS)(AX*1)

next:
	NEXT

search:
	MOVL $const_unpicked, Query_Rule(QUERY)
	MOVB $0, all+32(FP)
	JMP  next

#define SLOT   SI  // the query's
#define SHAPE  BX  // that slot's
#define SHAPES R10 // the table's first
#define IID    R11 // the IPv4 address, and then the bottom half of the answer

// answerAll works the formula of shape.go for each query. PORT becomes the PSID, AX holds the EA bits and then
// the top half of the answer, and CX is scratch.
//
// func answerAll(t *Table, queries []Query)
TEXT ·answerAll(SB), NOSPLIT, $0-32
	MOVQ t+0(FP), SI
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVQ Table_shapes(SI), SHAPES
	START

loop:
	MOVL    Query_Rule(QUERY), SLOT
	SHLQ    $5, SLOT
	ADDQ    SLOTS, SLOT
	MOVL    slot_rule(SLOT), AX
	MOVL    AX, Query_Rule(QUERY)
	MOVL    slot_shape(SLOT), SHAPE
	SHLQ    $6, SHAPE
	ADDQ    SHAPES, SHAPE
	MOVWLZX Query_Port(QUERY), PORT
	CMPL    PORT, shape_floor(SHAPE)
	JCS     nobody
	MOVL    slot_path(SLOT), AX
	MOVL    AX, Query_Path(QUERY)
	CMPB    shape_unusual(SHAPE), $0
	JNE     unusual

psid:
	MOVBLZX shape_psidShift(SHAPE), CX
	SHRL    CX, PORT
	ANDW    shape_psidMask(SHAPE), PORT

	// shape.encode, with the EA bits in AX.
	MOVL    Query_IP(QUERY), IID
	MOVQ    IID, AX
	SHLQ    $32, AX
	MOVQ    PORT, CX
	IMULQ   shape_psidUp(SHAPE), CX
	ORQ     CX, AX
	MOVBLZX shape_rotation(SHAPE), CX
	ROLQ    CX, AX
	IMULQ   shape_ipMul(SHAPE), IID
	IMULQ   shape_psidMul(SHAPE), PORT
	ORQ     PORT, IID
	ANDQ    shape_iidMask(SHAPE), IID
	ORQ     (slot_base+Addr_Lo)(SLOT), IID
	MOVQ    AX, CX
	ANDQ    (shape_eaMask+Addr_Lo)(SHAPE), CX
	ORQ     CX, IID
	ANDQ    (shape_eaMask+Addr_Hi)(SHAPE), AX
	ORQ     (slot_base+Addr_Hi)(SLOT), AX
	MOVQ    AX, (Query_To+Addr_Hi)(QUERY)
	MOVQ    IID, (Query_To+Addr_Lo)(QUERY)

next:
	NEXT

unusual:
	CMPB    shape_reversed(SHAPE), $0
	JNE     reverse
	MOVL    PORT, AX
	XORL    PORT, PORT
	MOVWLZX shape_run(SHAPE), CX
	DIVL    CX
	XORL    PORT, PORT
	MOVWLZX shape_ratio(SHAPE), CX
	DIVL    CX // leaves the remainder in PORT
	INCL    AX // shape.excludes: this round of runs must end by the last port
	IMULL   CX, AX
	MOVWLZX shape_run(SHAPE), CX
	IMULL   CX, AX
	CMPL    AX, $65536
	JHI     nobody
	JMP     psid

reverse:
	LEAQ    ·reversedBytes(SB), CX
	CMPL    PORT, $const_fourRDFloor
	SBBL    IID, IID
	NOTL    IID // zero below the floor
	MOVBLZX Query_Port(QUERY), AX
	MOVBLZX (CX)(AX*1), AX
	SHRL    $8, PORT
	MOVBLZX (CX)(PORT*1), PORT
	SHLL    $8, AX
	ORL     AX, PORT
	ANDL    IID, PORT
	JMP     psid

nobody:
	MOVL $0, Query_Path(QUERY)
	JMP  next
