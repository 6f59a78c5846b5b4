#include "textflag.h"

// func copyCold(to *[cellSize]byte, from []byte) int
TEXT ·copyCold(SB), NOSPLIT, $0-40
	MOVQ to+0(FP), DI
	MOVQ from_base+8(FP), SI
	MOVQ from_len+16(FP), CX
	ANDQ $-64, CX
	MOVQ CX, ret+32(FP)
	XORL AX, AX
	JMP  test

loop:
	MOVOU  (SI)(AX*1), X0
	MOVOU  16(SI)(AX*1), X1
	MOVOU  32(SI)(AX*1), X2
	MOVOU  48(SI)(AX*1), X3
	MOVNTO X0, (DI)(AX*1)
	MOVNTO X1, 16(DI)(AX*1)
	MOVNTO X2, 32(DI)(AX*1)
	MOVNTO X3, 48(DI)(AX*1)
	ADDQ   $64, AX

test:
	CMPQ AX, CX
	JCS  loop
	RET
