#include "go_asm.h"
#include "textflag.h"

// func prefetch(slots []slot, queries []Query)
TEXT ·prefetch(SB), NOSPLIT, $0-48
	MOVQ slots_base+0(FP), DI
	MOVQ queries_base+24(FP), SI
	MOVQ queries_len+32(FP), CX
	JMP  test

next:
	MOVL       Query_slot(SI), AX
	IMULQ      $slot__size, AX
	PREFETCHT0 (DI)(AX*1)
	ADDQ       $Query__size, SI

test:
	DECQ CX
	JGE  next
	RET
