//go:build linux && go1.26 && !go1.27

#include "textflag.h"

// From the runtime's types g, m and p. A test checks them against the compiler's debug information.
#define g_m         48
#define m_p         208
#define p_schedtick 16
#define p_m         48

// AX holds the goroutine and then its thread, m. BX holds that thread's processor, p.
//
// func Renew()
TEXT ·Renew(SB), NOSPLIT, $0
	MOVQ (TLS), AX
	MOVQ g_m(AX), AX
	MOVQ m_p(AX), BX
	CMPQ p_m(BX), AX
	JNE  done
	INCL p_schedtick(BX)

done:
	RET
