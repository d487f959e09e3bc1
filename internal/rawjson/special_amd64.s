#include "textflag.h"

// SPECIAL sets a bit of R for each special byte among the 16 at OFFSET(SI), as
// specialWord does: with bit 1 flipped, a quote or a control character is at most a space.
#define SPECIAL(OFFSET, R) \
	MOVOU    OFFSET(SI), X0 \
	MOVO     X0, X1         \
	PCMPEQB  X4, X0         \
	PXOR     X5, X1         \
	PMAXUB   X6, X1         \
	PCMPEQB  X6, X1         \
	POR      X1, X0         \
	PMOVMSKB X0, R

#define REPEAT(BYTES, X) \
	MOVQ       $BYTES, AX \
	MOVQ       AX, X      \
	PUNPCKLQDQ X, X

// func nextSpecial(b []byte) (end int, mask uint64)
//
// It uses only SSE2, which every amd64 processor has.
TEXT ·nextSpecial(SB), NOSPLIT, $0-40
	MOVQ b_base+0(FP), SI
	MOVQ b_len+8(FP), DI
	LEAQ -64(SI)(DI*1), DI
	REPEAT(0x5c5c5c5c5c5c5c5c, X4)
	REPEAT(0x0202020202020202, X5)
	REPEAT(0x2020202020202020, X6)

block:
	SPECIAL(0, AX)
	SPECIAL(16, BX)
	SPECIAL(32, CX)
	SPECIAL(48, DX)
	ADDQ $64, SI
	SHLQ $16, BX
	SHLQ $32, CX
	SHLQ $48, DX
	ORQ  BX, AX
	ORQ  DX, CX
	ORQ  CX, AX
	JNZ  done
	CMPQ SI, DI
	JLS  block

done:
	SUBQ b_base+0(FP), SI
	MOVQ SI, end+24(FP)
	MOVQ AX, mask+32(FP)
	RET
