//go:build linux

#include "textflag.h"

// func prefetchToWrite(frame *byte)
TEXT ·prefetchToWrite(SB), NOSPLIT, $0-8
	MOVQ frame+0(FP), AX
	BYTE $0x0f; BYTE $0x0d; BYTE $0x08             // PREFETCHW (AX), which the assembler lacks
	BYTE $0x0f; BYTE $0x0d; BYTE $0x48; BYTE $0x40 // PREFETCHW 64(AX)
	RET
