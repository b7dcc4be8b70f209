/* The inner loops of P-256 in Thumb assembler. loops.py is the reference, and describes the arguments.
 *
 * An element is 20 limbs of 13 bits in halfwords, below 9/8 * 2^256. Buffers are aligned for words. No branch
 * or address depends on a limb, on the sign of a factor, or on the entry that is wanted.
 *
 * Multiples of the prime, 2^256 - 2^224 + 2^192 + 2^96 - 1, are added with shifts: its terms are bit 9 of
 * limb 19, bit 3 of limb 17, bit 10 of limb 14, bit 5 of limb 7, and bit 0 of limb 0.
 */

.equ ELEMENT, 40    @ bytes
.equ ENTRY, 80

@ sum = sum +/- (q << shift), where `operation` is adds or subs.
.macro shifted operation, sum, q, shift, spare
    lsls \spare, \q, #\shift
    \operation \sum, \spare
.endm

@ The same on a column in memory. r1: the columns. r2: q. Changes r3 and r5.
.macro to_column column, operation, shift
    ldr r5, [r1, #4 * \column]
    shifted \operation, r5, r2, \shift, r3
    str r5, [r1, #4 * \column]
.endm

@ Stack: 32 bytes.
routine run, elements, size, steps
    adds r1, r2
    push {r0, r1, r2, lr}       @ the elements, the end of the steps, the next step
.Lnext:
    ldr r7, [sp, #8]
    ldr r0, [sp, #4]
    cmp r7, r0
    blo 1f
    movs r0, #0
    add sp, #12
    pop {pc}
1:  adds r0, r7, #4
    str r0, [sp, #8]
    ldr r4, [sp]
    movs r5, #ELEMENT
    ldrb r0, [r7]
    muls r0, r5
    adds r0, r4                 @ r0: out
    ldrb r1, [r7, #1]
    muls r1, r5
    adds r1, r4                 @ r1: a
    ldrb r2, [r7, #3]
    muls r2, r5
    adds r2, r4                 @ r2: b
    ldrb r3, [r7, #2]
    sxtb r3, r3                 @ r3: the factor
    cmp r3, #0
    bne 2f
    bl .Lmultiply
    b .Lnext
2:  bl .Ladd
    b .Lnext

@ out = a + factor * b - q * prime, where q comes from the top limbs and is from -11 to 11.
@ r4: the carry, under 2^17 in size. r5: spare. r6: the mask of a limb. r7: q.
.Ladd:
    ldrh r7, [r2, #38]
    muls r7, r3
    ldrh r5, [r1, #38]
    adds r7, r5
    subs r7, #10
    asrs r7, #9
    load_constant r6, 0x1FFF
    movs r4, r7
    .set limb, 0
    .rept 20
        ldrh r5, [r2, #2 * limb]
        muls r5, r3
        adds r4, r5
        ldrh r5, [r1, #2 * limb]
        adds r4, r5
        .if limb == 7
            shifted subs, r4, r7, 5, r5
        .elseif limb == 14
            shifted subs, r4, r7, 10, r5
        .elseif limb == 17
            shifted adds, r4, r7, 3, r5
        .elseif limb == 19
            shifted subs, r4, r7, 9, r5
        .endif
        movs r5, r6
        ands r5, r4
        strh r5, [r0, #2 * limb]
        asrs r4, #13
        .set limb, limb + 1
    .endr
    bx lr

@ out = a * b / 2^260. The 40 columns are the words of elements 0 to 3, which r4 points to. They are zero
@ before and after. A column sums at most 19 products of full limbs, one smaller, and terms under 2^24,
@ so it lies between -2^17 and 2^31.
.Lmultiply:
    mov r12, r0
    movs r0, r2
    movs r2, r1
    adds r2, #ELEMENT
    push {r1, r2, r4, lr}       @ the next limb of a, the end of a, the columns
    movs r2, r1
    movs r1, r4
@ Each pass adds four limbs of a times all of b.
@ r0: b. r1: the pass's first column. r2: a column. r3: a product. r4 to r7: the limbs of a.
.Lpass:
    ldrh r4, [r2]
    ldrh r5, [r2, #2]
    ldrh r6, [r2, #4]
    ldrh r7, [r2, #6]
    .set column, 0
    .rept 23
        .set limb, column
        .if column < 19
            ldr r2, [r1, #4 * column]
        .endif
        .irp factor, r4, r5, r6, r7
            .if limb == 19      @ No earlier pass has reached this column.
                ldrh r2, [r0, #2 * limb]
                muls r2, \factor
            .elseif limb >= 0 && limb < 19
                ldrh r3, [r0, #2 * limb]
                muls r3, \factor
                adds r2, r3
            .endif
            .set limb, limb - 1
        .endr
        str r2, [r1, #4 * column]
        .set column, column + 1
    .endr
    adds r1, #16
    ldr r2, [sp]
    adds r2, #8
    str r2, [sp]
    ldr r3, [sp, #4]
    cmp r2, r3
    beq 1f
    b .Lpass
@ Montgomery's reduction: each low limb q is cleared by adding q times the prime.
@ r0: the end of the loop. r1: the column. r2: q. r4: the carry. r6: the mask of a limb. r7: zero.
1:  movs r0, r1
    ldr r1, [sp, #8]
    load_constant r6, 0x1FFF
    movs r4, #0
    movs r7, #0
2:  .rept 2
        ldr r2, [r1]
        adds r2, r4
        asrs r4, r2, #13
        ands r2, r6
        to_column 7, adds, 5
        to_column 14, adds, 10
        to_column 17, subs, 3
        to_column 19, adds, 9
        stmia r1!, {r7}
    .endr
    cmp r1, r0
    bne 2b
@ The high columns carry into limbs. r0: out. r2: its end. r3: a column.
    mov r0, r12
    movs r2, r0
    adds r2, #ELEMENT
3:  .irp offset, 0, 2, 4, 6
        ldr r3, [r1]
        stmia r1!, {r7}
        adds r3, r4
        asrs r4, r3, #13
        ands r3, r6
        strh r3, [r0, #\offset]
    .endr
    adds r0, #8
    cmp r0, r2
    bne 3b
    add sp, #12
    pop {pc}
end

@ Four words at a time are gathered from all 16 entries. `wanted` is from 0 to 15. Stack: 12 bytes.
@ r0: a mask. r1: `wanted` less the entries passed. r2: the words of an entry. r3: one of them.
@ r4 to r7: the result. r12: where r2 stops.
routine select, block, wanted, out
    movs r3, r2
    movs r2, r0
    movs r0, r3
    adds r3, #ENTRY
    push {r0, r3, lr}           @ the next words of out, and its end
1:  load_constant r3, (16 * ENTRY)
    adds r3, r2
    mov r12, r3
    .irp word, r4, r5, r6, r7
        movs \word, #0
    .endr
2:  subs r1, #1                 @ Only the wanted entry borrows.
    sbcs r0, r0
    .irp word, r4, r5, r6, r7
        ldmia r2!, {r3}
        ands r3, r0
        orrs \word, r3
    .endr
    adds r2, #ENTRY - 16
    cmp r2, r12
    bne 2b
    adds r1, #16
    load_constant r3, (16 * ENTRY - 16)
    subs r2, r3
    ldr r0, [sp]
    stmia r0!, {r4-r7}
    str r0, [sp]
    ldr r3, [sp, #4]
    cmp r0, r3
    bne 1b
    movs r0, #0
    add sp, #8
    pop {pc}
end
