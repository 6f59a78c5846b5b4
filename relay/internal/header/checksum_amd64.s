#include "textflag.h"

// Y0 adds up 64-bit words and loses their carries, and Y1 adds up their high halves. The sum of
// the low halves follows from the two, which saves masking each word.

// SI points at the next 64 bytes, and CX at the end. Y2 to Y4 are scratch.
//
// func sumVectors(b []byte) uint64
TEXT ·sumVectors(SB), NOSPLIT, $0-32
	MOVQ  b_base+0(FP), SI
	MOVQ  b_len+8(FP), CX
	ADDQ  SI, CX
	VPXOR Y0, Y0, Y0
	VPXOR Y1, Y1, Y1

loop:
	VMOVDQU (SI), Y2
	VMOVDQU 32(SI), Y3
	VPADDQ  Y2, Y3, Y4
	VPSRLQ  $32, Y2, Y2
	VPSRLQ  $32, Y3, Y3
	VPADDQ  Y2, Y3, Y2
	VPADDQ  Y4, Y0, Y0
	VPADDQ  Y2, Y1, Y1
	ADDQ    $64, SI
	CMPQ    SI, CX
	JCS     loop

	VPSLLQ       $32, Y1, Y2
	VPSUBQ       Y2, Y0, Y0
	VPADDQ       Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDQ       X1, X0, X0
	VPSHUFD      $0x4e, X0, X1
	VPADDQ       X1, X0, X0
	VMOVQ        X0, ret+24(FP)
	VZEROUPPER
	RET
