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

// UNUSUAL sets the bytes of X7 for those of the 16 at OFFSET+1(SI) that are a quote with
// no backslash before it or, after a backslash, anything but n, t or a quote. So a second
// backslash is unusual, and each one that passes starts an escape. X6 notes control characters.
#define UNUSUAL(OFFSET) \
	MOVOU   OFFSET(SI), X0   \
	MOVOU   OFFSET+1(SI), X1 \
	PCMPEQB X4, X0           \
	MOVO    X1, X2           \
	MOVO    X1, X3           \
	PCMPEQB X8, X2           \
	PCMPEQB X9, X3           \
	POR     X3, X2           \
	PAND    X0, X2           \
	PXOR    X2, X0           \
	PMINUB  X1, X6           \
	PCMPEQB X5, X1           \
	PXOR    X1, X0           \
	POR     X0, X7

// func skipProse(b []byte) int
TEXT ·skipProse(SB), NOSPLIT, $0-32
	MOVQ b_base+0(FP), SI
	MOVQ b_len+8(FP), DI
	LEAQ -65(SI)(DI*1), DI
	REPEAT(0x5c5c5c5c5c5c5c5c, X4)
	REPEAT(0x2222222222222222, X5)
	REPEAT(0x6e6e6e6e6e6e6e6e, X8)
	REPEAT(0x7474747474747474, X9)
	REPEAT(0x2020202020202020, X10)
	MOVO X10, X6 // the least byte so far, or a space
	PXOR X7, X7

block:
	UNUSUAL(0)
	UNUSUAL(16)
	UNUSUAL(32)
	UNUSUAL(48)
	MOVO     X6, X0
	PCMPEQB  X10, X0
	PANDN    X0, X7
	PMOVMSKB X7, AX
	CMPL     AX, $0xffff
	JNE      done
	PXOR     X7, X7
	ADDQ     $64, SI
	CMPQ     SI, DI
	JLS      block

done:
	SUBQ b_base+0(FP), SI
	MOVQ SI, ret+24(FP)
	RET
