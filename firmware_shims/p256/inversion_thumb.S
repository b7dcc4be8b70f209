/* Inversion by division steps in Thumb assembler. inversion.py is the reference, and states the bounds.
 *
 * No branch or address depends on a limb. Stack: 40 bytes, whose secrets are wiped.
 */

.equ ELEMENT, 40    @ bytes

@ The frame. (U, V; Q, R) is the matrix of a batch. S and T are the multiples of m that are added.
.equ U, 0
.equ V, 4
.equ Q, 8
.equ R, 12
.equ S, 16
.equ T, 20
.equ ZETA, 24
.equ BATCHES, 28
.equ LIMBS, 32      @ The arguments are pushed after it.
.equ FACTOR, 36

@ The sums r4 and r5 gain a limb in r1, times two words of the frame. Changes r3.
.macro gain first, second
    ldr r3, [sp, #\first]
    muls r3, r1
    adds r4, r3
    ldr r3, [sp, #\second]
    muls r3, r1
    adds r5, r3
.endm

@ The sums gain the matrix times the signed limbs of a pair, `offset` bytes after r0. Changes r1 and r3.
.macro gain_pair offset
    ldrh r1, [r0, #\offset]
    sxth r1, r1
    gain U, Q
    ldrh r1, [r0, #\offset + ELEMENT]
    sxth r1, r1
    gain V, R
.endm

@ sum += value * r0 or value & r0, where `operation` is muls or ands. Changes r7.
.macro scaled operation, sum, value
    movs r7, r0
    \operation r7, \value
    adds \sum, r7
.endm

routine divide, limbs, factor
    mov r12, lr
    push {r0, r1}
    sub sp, #LIMBS
    movs r2, #0
    subs r2, #1
    str r2, [sp, #ZETA]
    movs r2, #46
.Lbatch:
    str r2, [sp, #BATCHES]
@ 13 steps. r0: -1, 0 or 1. r1 and r2: the low limbs of f and g. r3 to r6: the matrix. S counts the steps.
    ldr r0, [sp, #LIMBS]
    ldrh r1, [r0]
    ldrh r2, [r0, #ELEMENT]
    movs r3, #1
    movs r4, #0
    movs r5, #0
    movs r6, #1
    movs r7, #13
1:  str r7, [sp, #S]
    ldr r0, [sp, #ZETA]
    asrs r0, #31
    movs r7, #1
    orrs r0, r7
    ands r7, r2
    muls r0, r7                 @ An odd g gains f, or loses it if delta is positive.
    scaled muls, r2, r1
    scaled muls, r5, r3
    scaled muls, r6, r4
    asrs r0, #1                 @ In that last case, f becomes the old g.
    ldr r7, [sp, #ZETA]
    eors r7, r0
    subs r7, #1
    str r7, [sp, #ZETA]
    scaled ands, r1, r2
    scaled ands, r3, r5
    scaled ands, r4, r6
    lsls r3, #1
    lsls r4, #1
    asrs r2, #1
    ldr r7, [sp, #S]
    subs r7, #1
    bne 1b
    mov r7, sp
    stmia r7!, {r3-r6}
@ The matrix multiplies (f, g), and then (d, e).
@ r0: a limb of the pair's first number. r2: a limb of m. r4 and r5: the sums. r6: the mask of a limb.
@ r7: the top limb of m.
    load_constant r6, 0x1FFF
    ldr r0, [sp, #LIMBS]
.Lpair:
    ldr r2, [sp, #LIMBS]
    adds r2, #4 * ELEMENT
    movs r7, r2
    adds r7, #ELEMENT - 2
    movs r4, #0
    movs r5, #0
    gain_pair 0
    ldr r1, [sp, #FACTOR]
    movs r3, r1
    muls r3, r4
    ands r3, r6
    str r3, [sp, #S]
    muls r1, r5
    ands r1, r6
    str r1, [sp, #T]
    ldrh r1, [r2]
    gain S, T
    asrs r4, #13
    asrs r5, #13
2:  gain_pair 2
    adds r2, #2
    ldrh r1, [r2]
    gain S, T
    movs r3, r6
    ands r3, r4
    strh r3, [r0]
    movs r3, r6
    ands r3, r5
    strh r3, [r0, #ELEMENT]
    asrs r4, #13
    asrs r5, #13
    adds r0, #2
    cmp r2, r7
    bne 2b
    strh r4, [r0]
    strh r5, [r0, #ELEMENT]
    adds r0, #ELEMENT + 2
    subs r7, #ELEMENT - 2
    cmp r0, r7                  @ After (d, e) comes m.
    bne .Lpair
    ldr r2, [sp, #BATCHES]
    subs r2, #1
    beq 3f
    b .Lbatch
@ f is 1 or -1, which is the result. r2 is zero.
3:  .irp word, U, V, Q, R, S, T, ZETA
        str r2, [sp, #\word]
    .endr
    ldr r0, [sp, #LIMBS]
    ldrh r0, [r0, #ELEMENT - 2]
    lsrs r0, #15
    lsls r1, r0, #1
    movs r0, #1
    subs r0, r1
    add sp, #FACTOR + 4
    bx r12
end
