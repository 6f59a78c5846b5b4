#include "go_asm.h"
#include "textflag.h"

#define QUERY  DI
#define LAST   R8 // the end of the queries
#define TOP    R9
#define NODES  R10
#define SLOTS  R11
#define SHAPES R12
#define SLOT   SI
#define SHAPE  BX
#define PORT   DX
#define RARE   R13 // branch|sparse

// START takes the table in SI, the queries in QUERY and their number in LAST.
#define START \
	IMULQ $Query__size, LAST                    \
	ADDQ  QUERY, LAST                           \
	LEAQ  (Table_trie+trie_top)(SI), TOP        \
	MOVQ  (Table_trie+trie_nodes)(SI), NODES    \
	MOVQ  Table_slots(SI), SLOTS                \
	MOVQ  Table_shapes(SI), SHAPES              \
	MOVQ  $(const_branch|const_sparse), RARE    \
	JMP   test

// STEP follows an octet of the query's address, from the node that starts at AX.
#define STEP(octet) \
	MOVBLZX (Query_IP+3-octet)(QUERY), CX \
	ADDL    CX, AX                        \
	MOVQ    (NODES)(AX*8), AX

// PICK is trie.lookup and Table.pick. It sets SLOT and PORT, or jumps to search.
#define PICK \
	MOVBLZX (Query_IP+3)(QUERY), AX \
	MOVL    (TOP)(AX*4), AX         \
	STEP(1)                         \
	TESTQ   AX, AX                  \
	JPL     leaf                    \
	STEP(2)                         \
	TESTQ   AX, AX                  \
	JPL     leaf                    \
	STEP(3)                         \
leaf:                               \
	TESTQ   RARE, AX                \
	JNE     search                  \
	MOVWLZX Query_Port(QUERY), PORT \
	MOVQ    AX, SLOT                \
	SHRQ    $32, SLOT               \
	MOVL    SLOT, CX                \
	SHRL    $16, CX                 \
	MOVL    PORT, BX                \
	SHRL    CX, BX                  \
	ANDL    BX, SLOT                \
	ADDL    AX, SLOT                \
	SHLQ    $5, SLOT                \
	ADDQ    SLOTS, SLOT

#define NEXT \
	ADDQ $Query__size, QUERY \
test:                        \
	CMPQ QUERY, LAST         \
	JCS  loop

// func prefetchSlots(t *Table, queries []Query)
TEXT ·prefetchSlots(SB), NOSPLIT, $0-32
	MOVQ t+0(FP), SI
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	START

loop:
	PICK
	PREFETCHT0 (SLOT)

search:
	NEXT
	RET

// func resolveDirect(t *Table, queries []Query) (all bool)
TEXT ·resolveDirect(SB), NOSPLIT, $0-33
	MOVQ t+0(FP), SI
	MOVQ queries_base+8(FP), QUERY
	MOVQ queries_len+16(FP), LAST
	MOVB $1, all+32(FP)
	START

loop:
	PICK
	MOVL slot_shape(SLOT), SHAPE
	SHLQ $6, SHAPE
	ADDQ SHAPES, SHAPE
	CMPL PORT, shape_floor(SHAPE)
	JCS  nobody
	MOVL slot_path(SLOT), AX
	MOVL AX, Query_Path(QUERY)
	CMPB shape_reversed(SHAPE), $0
	JNE  reverse

psid:
	MOVBLZX shape_psidShift(SHAPE), CX
	SHRL    CX, PORT
	ANDW    shape_psidMask(SHAPE), PORT

	// shape.encode: AX becomes the EA bits, and R14 the interface ID.
	MOVL    Query_IP(QUERY), R14
	MOVQ    R14, AX
	SHLQ    $32, AX
	MOVQ    PORT, CX
	IMULQ   shape_psidUp(SHAPE), CX
	ORQ     CX, AX
	MOVBLZX shape_rotation(SHAPE), CX
	ROLQ    CX, AX
	IMULQ   shape_ipMul(SHAPE), R14
	IMULQ   shape_psidMul(SHAPE), PORT
	ORQ     PORT, R14
	ANDQ    shape_iidMask(SHAPE), R14
	ORQ     (slot_base+Addr_Lo)(SLOT), R14
	MOVQ    AX, CX
	ANDQ    (shape_eaMask+Addr_Lo)(SHAPE), CX
	ORQ     CX, R14
	ANDQ    (shape_eaMask+Addr_Hi)(SHAPE), AX
	ORQ     (slot_base+Addr_Hi)(SLOT), AX
	MOVQ    AX, (Query_To+Addr_Hi)(QUERY)
	MOVQ    R14, (Query_To+Addr_Lo)(QUERY)

next:
	NEXT
	RET

reverse:
	LEAQ    ·reversedBytes(SB), CX
	CMPL    PORT, $const_fourRDFloor
	SBBL    R14, R14
	NOTL    R14 // zero below the floor
	MOVBLZX Query_Port(QUERY), AX
	MOVBLZX (CX)(AX*1), AX
	SHRL    $8, PORT
	MOVBLZX (CX)(PORT*1), PORT
	SHLL    $8, AX
	ORL     AX, PORT
	ANDL    R14, PORT
	JMP     psid

nobody:
	MOVL $0, Query_Path(QUERY)
	JMP  next

search:
	MOVL $const_unresolved, Query_Path(QUERY)
	MOVB $0, all+32(FP)
	JMP  next
