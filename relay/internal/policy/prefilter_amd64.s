#include "textflag.h"

// ROW combines X0 with the row for one byte of the key.
#define ROW(place) \
	MOVBLZX place(SI), AX \
	ADDL    AX, AX        \
	VPAND   (place*4096)(BX)(AX*8), X0, X0

// BX points at the block, SI at the key in hand, DI at that key's place among the candidates, and CX at the end
// of those. X0 has a bit for each filter that the key's bytes so far allow. AX is scratch.
//
// func markCandidatesAVX(m *prefilterBlock, keys []Key, candidates *[256]bool) bool
TEXT ·markCandidatesAVX(SB), NOSPLIT, $0-41
	MOVQ m+0(FP), BX
	MOVQ keys_base+8(FP), SI
	MOVQ keys_len+16(FP), CX
	MOVQ candidates+32(FP), DI
	ADDQ DI, CX
	MOVB $0, ret+40(FP)
	JMP  test

loop:
	MOVBLZX (SI), AX
	ADDL    AX, AX
	VMOVDQU (BX)(AX*8), X0
	ROW(1)
	ROW(2)
	ROW(3)
	ROW(4)
	ROW(5)
	ROW(6)
	ROW(7)
	ROW(8)
	ROW(9)
	ROW(10)
	ROW(11)
	ROW(12)
	VPTEST  X0, X0
	JEQ     next
	MOVB    $1, (DI)
	MOVB    $1, ret+40(FP)

next:
	ADDQ $16, SI
	INCQ DI

test:
	CMPQ DI, CX
	JCS  loop
	RET
