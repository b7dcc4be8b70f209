/* Arithmetic on ML-KEM's polynomials for Cortex-M0 and later, in place of ring.py.
 *
 * Each routine gives exactly the words that its namesake in ring.py gives, which explains the factors. A
 * polynomial is 256 aligned words. Coefficients steer no branch and no address, and never go on the stack.
 */

    .equ Q, 3329
    .equ SIZE, 1024             @ of a polynomial

/* The factor for w, as halfwords, because code is not aligned for words. */
.macro factor w
    .set .Lfactor, (((\w) % Q) << 32) / Q + 1
    .hword .Lfactor & 0xFFFF, .Lfactor >> 16
.endm

/* The factors for zeta number `first` to 127: 17 to the power of that number with its 7 bits reversed. */
.macro zetas first
    .set .Li, \first
    .rept 128 - \first
        .set .Lzeta, 1
        .irp bit, 0, 1, 2, 3, 4, 5, 6
            .set .Lzeta, (.Lzeta * .Lzeta * (1 + 16 * ((.Li >> \bit) & 1))) % Q
        .endr
        factor .Lzeta
        .set .Li, .Li + 1
    .endr
.endm

/* Point `register` at these zetas, which follow in the code. Spoils lr. */
.macro point_at_zetas register, first
    bl 9f
    zetas \first
9:  mov \register, lr
    subs \register, #1
.endm

/* The factor at r6, into r5. Spoils r4. */
.macro load_factor
    ldrh r5, [r6]
    ldrh r4, [r6, #2]
    lsls r4, #16
    orrs r5, r4
.endm

/* From x times a factor, for x up to 2^20, to the product modulo q. r7 is q. */
.macro remainder register
    lsrs \register, #16
    adds \register, #1
    muls \register, r7
    lsrs \register, #16
.endm

/* r12 becomes the end of the polynomial at r0, and r7 becomes q. */
.macro begin
    load_constant r7, SIZE
    adds r7, r0
    mov r12, r7
    load_constant r7, Q
.endm

    table ONE
    factor 1
    factor 1 << 15

    table INVERSE
    factor 3303
    factor 3303 << 15

    table MINUS_INVERSE
    factor Q - 3303
    factor (Q - 3303) << 15

/* From below 2^30 to below q. r1 and r2 are the factors for the low 15 bits and for the rest. */
    routine scale, f, factors
    begin
    ldm r1, {r1, r2}
1:  .rept 4
        ldr r3, [r0]
        lsrs r4, r3, #15
        lsls r3, #17
        lsrs r3, #17
        muls r3, r1
        muls r4, r2
        adds r3, r4
        remainder r3
        stm r0!, {r3}
    .endr
    cmp r0, r12
    bne 1b
    bx lr
    end

/* From below 2q to below 9q.
 * r0 and r1: the two halves of a group. lr: where r0 stops. r8: the length of a half, in bytes.
 * r2 to r4: coefficients. r5: the group's factor. r6: the next factor.
 */
    routine ntt, f
    mov r1, r8
    push {r1, lr}
    begin
    point_at_zetas r6, 1
    load_constant r2, SIZE / 2
3:  mov r8, r2
1:  load_factor
    adds r6, #4
    mov r1, r8
    adds r1, r0
    mov lr, r1
2:  .rept 2
        ldr r4, [r1]
        muls r4, r5
        remainder r4
        ldr r2, [r0]
        subs r3, r2, r4
        adds r3, r7
        adds r2, r4
        stm r0!, {r2}
        stm r1!, {r3}
    .endr
    cmp r0, lr
    bne 2b
    movs r0, r1
    cmp r0, r12
    bne 1b
    load_constant r3, SIZE
    subs r0, r3
    mov r2, r8
    lsrs r2, #1
    cmp r2, #4
    bne 3b
    pop {r1}
    mov r8, r1
    pop {pc}
    end

/* From below q to below 128q. The registers are as in ntt, and r9 is 64q. */
    routine inverse_ntt, f
    mov r1, r8
    mov r2, r9
    push {r1, r2, lr}
    begin
    lsls r3, r7, #6
    mov r9, r3
    point_at_zetas r6, 1
    load_constant r3, 4 * 127
    adds r6, r3
    movs r2, #8
3:  mov r8, r2
1:  subs r6, #4
    load_factor
    mov r1, r8
    adds r1, r0
    mov lr, r1
2:  .rept 2
        ldr r2, [r0]
        ldr r3, [r1]
        subs r4, r3, r2
        add r4, r9
        adds r2, r3
        muls r4, r5
        remainder r4
        stm r0!, {r2}
        stm r1!, {r4}
    .endr
    cmp r0, lr
    bne 2b
    movs r0, r1
    cmp r0, r12
    bne 1b
    load_constant r3, SIZE
    subs r0, r3
    mov r2, r8
    lsls r2, #1
    cmp r2, r3
    bne 3b
    pop {r1, r2}
    mov r8, r1
    mov r9, r2
    pop {pc}
    end

/* One pair of coefficients, with the factor for gamma in r5. Spoils r3 to r6. */
.macro add_pair
    ldr r3, [r2, #4]            @ g1
    muls r5, r3
    remainder r5
    ldm r1!, {r4, r6}           @ f0, f1
    muls r5, r6                 @ gamma g1 f1
    muls r3, r4                 @ g1 f0
    mov lr, r3
    ldr r3, [r2]                @ g0
    adds r2, #8
    muls r4, r3
    muls r6, r3
    add r6, lr
    adds r5, r4
    ldr r3, [r0]
    ldr r4, [r0, #4]
    adds r3, r5
    adds r4, r6
    stm r0!, {r3, r4}
.endm

/* h += f * g, for f below 2^12 and g below 9q. The gammas are zetas 64 to 127, each followed by its
 * negative, whose factor is 1 minus the zeta's. r8: the next factor. r9: that of the negative.
 */
    routine add_product, h, f, g
    mov r3, r8
    mov r4, r9
    push {r3, r4, lr}
    begin
    point_at_zetas r6, 64
1:  load_factor
    adds r6, #4
    mov r8, r6
    movs r3, #1
    subs r3, r5
    mov r9, r3
    add_pair
    mov r5, r9
    add_pair
    mov r6, r8
    cmp r0, r12
    bne 1b
    pop {r3, r4}
    mov r8, r3
    mov r9, r4
    pop {pc}
    end

    routine add, f, g
    begin
1:  ldm r1!, {r2, r3}
    ldr r4, [r0]
    ldr r5, [r0, #4]
    adds r2, r4
    adds r3, r5
    stm r0!, {r2, r3}
    cmp r0, r12
    bne 1b
    bx lr
    end
