#include "textflag.h"

// SI and DI point at the two starts. AX counts the bytes copied, up to CX, which is a multiple of 64.
// Y0 and Y1 hold one cache line on its way.
//
// func copyColdAVX(to *[cellSize]byte, from []byte) int
TEXT ·copyColdAVX(SB), NOSPLIT, $0-40
	MOVQ to+0(FP), DI
	MOVQ from_base+8(FP), SI
	MOVQ from_len+16(FP), CX
	ANDQ $-64, CX
	MOVQ CX, ret+32(FP)
	XORL AX, AX
	JMP  test

loop:
	VMOVDQU  (SI)(AX*1), Y0
	VMOVDQU  32(SI)(AX*1), Y1
	VMOVNTDQ Y0, (DI)(AX*1)
	VMOVNTDQ Y1, 32(DI)(AX*1)
	ADDQ     $64, AX

test:
	CMPQ AX, CX
	JCS  loop
	VZEROUPPER
	RET
