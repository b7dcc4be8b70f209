/* Between bytes and ML-KEM's polynomials for Cortex-M0 and later, in place of codec.py.
 *
 * Each routine gives exactly what its namesake in codec.py gives. A polynomial is 256 aligned words, and
 * bytes may have any alignment. Only take_uniform branches on its data, which is public. No data goes on
 * the stack.
 */

    .equ Q, 3329

/* r12 becomes the end of the polynomial at r0. Spoils r7. */
.macro find_end
    load_constant r7, 1024
    adds r7, r0
    mov r12, r7
.endm

/* `register` becomes 2 to the power of `bits`, less 1. */
.macro low_bits register, bits
    movs \register, #1
    lsls \register, \bits
    subs \register, #1
.endm

/* Coefficients below 2^d, for d up to 12. r3: bits that wait, fewer than 16 between steps. r4: their count. */
    routine encode, f, data, d
    find_end
    movs r3, #0
    movs r4, #0
1:  ldm r0!, {r5}
    lsls r5, r4
    orrs r3, r5
    adds r4, r2
    cmp r4, #16
    blo 1b                      @ The last coefficient always fills a pair of bytes.
    strb r3, [r1]
    lsrs r3, #8
    strb r3, [r1, #1]
    lsrs r3, #8
    adds r1, #2
    subs r4, #16
    cmp r0, r12
    bne 1b
    bx lr
    end

/* d up to 12. r3: bits that wait. r4: their count, less d. r7: a mask of d bits. */
    routine decode, f, data, d
    find_end
    low_bits r7, r2
    movs r3, #0
    negs r4, r2
1:  ldrb r5, [r1]
    ldrb r6, [r1, #1]
    adds r1, #2
    lsls r6, #8
    orrs r5, r6
    adds r6, r4, r2
    lsls r5, r6
    orrs r3, r5
    adds r4, #16
2:  movs r5, r3
    ands r5, r7
    stm r0!, {r5}
    lsrs r3, r2
    subs r4, r2
    bpl 2b                      @ The last coefficient always uses the last bit.
    cmp r0, r12
    bne 1b
    bx lr
    end

/* Coefficients below q, and d up to 11. The estimate of x 2^d / q in r3 is the nearest integer or one less.
 * r2: 30 - d. r5: x. r6: a mask of d bits. r7: q. lr: 2^30 / q.
 */
    routine compress, f, d
    push {lr}
    find_end
    load_constant r2, (1 << 30) / Q
    mov lr, r2
    movs r2, #30
    subs r2, r1
    low_bits r6, r1
    load_constant r7, Q
1:  ldr r5, [r0]
    mov r3, lr
    muls r3, r5
    lsrs r3, r2
    lsls r5, r1
    lsls r4, r3, #1
    adds r4, #1
    muls r4, r7
    lsrs r4, #1                 @ the estimate times q, and half of q
    subs r4, r5
    lsrs r4, #31                @ 1 if x 2^d is more than that
    adds r3, r4
    ands r3, r6
    stm r0!, {r3}
    cmp r0, r12
    bne 1b
    pop {pc}
    end

/* Coefficients below 2^d, for d from 1 to 11. r2: half of 2^d. r7: q. */
    routine decompress, f, d
    find_end
    movs r2, #1
    lsls r2, r1
    lsrs r2, #1
    load_constant r7, Q
1:  .rept 2
        ldr r3, [r0]
        muls r3, r7
        adds r3, r2
        lsrs r3, r1
        stm r0!, {r3}
    .endr
    cmp r0, r12
    bne 1b
    bx lr
    end

/* Keep the candidate in r3 if it is below q, and stop when the polynomial is full. */
.macro keep_if_below_q
    cmp r3, r7
    bhs 8f
    stm r1!, {r3}
    cmp r1, r12
    beq 2f
8:
.endm

/* count below 256, and a block of 168 bytes. r1: the next coefficient. r6: the end of the block. r7: q. */
    routine take_uniform, f, count, block
    find_end
    load_constant r7, Q
    lsls r1, #2
    adds r1, r0
    movs r6, #168
    adds r6, r2
1:  .irp at, 0, 3
        ldrb r4, [r2, #\at + 1]
        ldrb r3, [r2, #\at]
        lsls r5, r4, #28
        lsrs r5, #20
        orrs r3, r5
        keep_if_below_q
        ldrb r3, [r2, #\at + 2]
        lsls r3, #4
        lsrs r4, #4
        orrs r3, r4
        keep_if_below_q
    .endr
    adds r2, #6
    cmp r2, r6
    bne 1b
2:  subs r0, r1, r0
    lsrs r0, #2
    bx lr
    end

/* eta bytes at r1 give four coefficients. r2: the lowest bit of each field. r6: a mask of eta bits. r7: q. */
.macro noise eta, ones
    load_constant r2, \ones
    movs r6, #(1 << \eta) - 1
1:  ldrb r3, [r1]
    .irp at, 1, 2
        .if \at < \eta
            ldrb r4, [r1, #\at]
            lsls r4, #8 * \at
            orrs r3, r4
        .endif
    .endr
    adds r1, #\eta
    movs r5, r3                 @ Each field of r5 becomes the count of its set bits.
    ands r5, r2
    .rept \eta - 1
        lsrs r3, #1
        movs r4, r3
        ands r4, r2
        adds r5, r4
    .endr
    .irp i, 0, 1, 2, 3
        ldr r3, [r0]
        adds r3, r7
        lsrs r4, r5, #\eta * (2 * \i + 1)
        ands r4, r6
        subs r3, r4
        .if \i
            lsrs r4, r5, #\eta * 2 * \i
        .else
            movs r4, r5
        .endif
        ands r4, r6
        adds r3, r4
        stm r0!, {r3}
    .endr
    cmp r0, r12
    bne 1b
    bx lr
.endm

/* eta is 2 or 3. Adds between q - eta and q + eta, from 64 eta bytes. */
    routine add_noise, f, data, eta
    find_end
    load_constant r7, Q
    cmp r2, #2
    bne 2f
    noise 2, 0x5555
2:  noise 3, 0x249249
    end

/* r2 counts down, and r4 gathers the differences. */
    routine difference, a, b, size
    movs r4, #0
    b 2f
1:  ldrb r3, [r0, r2]
    ldrb r5, [r1, r2]
    eors r3, r5
    orrs r4, r3
2:  subs r2, #1
    bpl 1b
    movs r0, r4
    bx lr
    end

/* 32 bytes, and a condition from 0 to 255. r2 becomes a mask, and r3 counts down. */
    routine replace_if, secret, other, condition
    negs r2, r2
    asrs r2, #8
    movs r3, #31
1:  ldrb r4, [r0, r3]
    ldrb r5, [r1, r3]
    eors r5, r4
    ands r5, r2
    eors r4, r5
    strb r4, [r0, r3]
    subs r3, #1
    bpl 1b
    movs r2, #0
    bx lr
    end

/* A word at a time if both addresses and the size allow it. r3 counts down. */
    routine mix, state, data, start, end
    adds r1, r2
    subs r3, r2
    movs r4, r3
    orrs r4, r0
    orrs r4, r1
    lsls r4, #30
    beq 4f
    b 2f
1:  ldrb r4, [r0, r3]
    ldrb r5, [r1, r3]
    eors r4, r5
    strb r4, [r0, r3]
2:  subs r3, #1
    bpl 1b
    bx lr
3:  ldr r4, [r0, r3]
    ldr r5, [r1, r3]
    eors r4, r5
    str r4, [r0, r3]
4:  subs r3, #4
    bpl 3b
    bx lr
    end

/* Aligned words, and a size that is a multiple of 8. First 16 bytes at a time, and then any 8 that are left. */
    routine clear, words, size
    .irp register, r2, r3, r4, r5
        movs \register, #0
    .endr
    b 2f
1:  stm r0!, {r2-r5}
2:  subs r1, #16
    bpl 1b
    adds r1, #16
    beq 3f
    stm r0!, {r2, r3}
3:  bx lr
    end
