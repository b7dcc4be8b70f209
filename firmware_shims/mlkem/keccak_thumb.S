/* The permutation Keccak-f[1600] (FIPS 202, section 3) for Cortex-M0 and later, in place of keccak.py.
 *
 * Each lane is split into a word of its even bits and a word of its odd bits, so that to rotate the lane is
 * to rotate two words. Between calls the state stays so, as 25 even words and 25 odd words, in the second half
 * of the caller's buffer. The first half holds only the input or the output of the sponge, as plain bytes.
 *
 * The rounds go back and forth between two copies of the state on the stack, all of which one `ldr` can reach.
 * Branches and addresses follow only sizes and the round number. The frame is wiped before the return.
 */

    .equ SPLIT, 200             @ from the caller's buffer to the state in it
    .equ HALF, 100              @ from the even words of a state to its odd words
    .equ FIRST, 0               @ the frame: two states,
    .equ SECOND, 200
    .equ PARITIES, 400          @ the even words of the five column parities,
    .equ EVEN_EFFECTS, 420      @ what theta adds to column x, at word (x + 1) % 5,
    .equ ODD_EFFECTS, 440       @ and at word x,
    .equ LAST_CONSTANT, 460     @ and the end of the round constants
    .equ FRAME, 464
    .equ STATE, FRAME           @ Above it are the arguments.
    .equ GIVEN, FRAME + 4
    .equ KEPT, 4                @ the column whose effect stays in r1, the one spare register, after row 0

/* The bits of r2 above those of the mask change places with the bits of r3 in the mask. Spoils r1. */
.macro exchange shift, mask
    lsrs r1, r2, #\shift
    eors r1, r3
    .if \shift == 16
        uxth r1, r1
    .else
        ands r1, \mask
    .endif
    eors r3, r1
    lsls r1, #\shift
    eors r2, r1
.endm

.macro load_effect register, column, odd
    .if \odd
        ldr \register, [sp, #ODD_EFFECTS + 4 * \column]
    .else
        ldr \register, [sp, #EVEN_EFFECTS + 4 * ((\column + 1) % 5)]
    .endif
.endm

/* Theta, rho and pi: one word of the lane that comes to column x of row y, rotated by `offset`. Spoils r3. */
.macro gather register, from, half, x, y, offset
    .set .Lcolumn, (\x + 3 * \y) % 5
    .set .Lodd, \half ^ (\offset & 1)  @ An odd rotation exchanges the two words.
    .set .Lrotation, ((\offset + 1 - \half) / 2) % 32
    ldr \register, [sp, #\from + HALF * .Lodd + 4 * (.Lcolumn + 5 * \x)]
    .if \y && .Lcolumn == KEPT && .Lodd == \half
        eors \register, r1
    .else
        load_effect r3, .Lcolumn, .Lodd
        eors \register, r3
    .endif
    .if .Lrotation
        movs r3, #32 - .Lrotation
        rors \register, r3
    .endif
.endm

/* One half of row y of the next state, into r3 to r7 and stored at r0, which moves on. */
.macro row from, half, y, offset0, offset1, offset2, offset3, offset4
    gather r6, \from, \half, 0, \y, \offset0
    gather r7, \from, \half, 1, \y, \offset1
    gather r2, \from, \half, 2, \y, \offset2
    gather r4, \from, \half, 3, \y, \offset3
    gather r5, \from, \half, 4, \y, \offset4
    @ Chi: b[x] ^= b[x + 2] & ~b[x + 1]. Where b[x + 2] is set, chi leaves b[x + 1] alone, so the new
    @ b[x + 1] serves as well as the old, and only one copy is needed.
    movs r3, r2
    bics r3, r7
    eors r3, r6                 @ column 0
    bics r6, r5
    eors r6, r4                 @ column 3
    bics r4, r2
    eors r4, r7                 @ column 1
    bics r7, r3
    eors r7, r5                 @ column 4
    bics r5, r6
    eors r5, r2                 @ column 2
    .if \y == 0                 @ Iota. r12 points at the constants of this pair of rounds.
        mov r1, r12
        ldrh r2, [r1, #6 * (\from / SECOND) + 2 * \half]
        eors r3, r2
        .if \half
            ldrh r2, [r1, #6 * (\from / SECOND) + 4]
            lsls r2, #16
            eors r3, r2
        .endif
    .endif
    stm r0!, {r3-r7}
.endm

/* The offsets are those of table 2, in the order in which pi brings the lanes. */
.macro half_round from, half
    row \from, \half, 0,  0, 44, 43, 21, 14
    load_effect r1, KEPT, \half
    row \from, \half, 1, 28, 20,  3, 45, 61
    row \from, \half, 2,  1,  6, 25,  8, 18
    row \from, \half, 3, 27, 36, 10, 15, 56
    row \from, \half, 4, 62, 55, 39, 41,  2
.endm

.macro round from, to
    add r0, sp, #\to
    half_round \from, 0
    bl even_parities
    half_round \from, 1
    bl theta_effects
.endm

.macro add_two_words first, second
    ldm r0!, {r1, r2}
    eors \first, r1
    eors \second, r2
.endm

/* r0 is just past a half, whose last row is in r3 to r7. These become the parities of its columns. */
.macro parities
    subs r0, #HALF
    .rept 2
        add_two_words r3, r4
        add_two_words r5, r6
        add_two_words r7, r3
        add_two_words r4, r5
        add_two_words r6, r7
    .endr
    adds r0, #20
.endm

.macro odd_effect x, left
    ldr r1, [sp, #PARITIES + 4 * ((\x + 1) % 5)]
    eors r1, \left
    str r1, [sp, #ODD_EFFECTS + 4 * \x]
.endm

.macro even_effect x, right
    rors \right, r2
    ldr r1, [sp, #PARITIES + 4 * ((\x + 4) % 5)]
    eors \right, r1
.endm

/* Algorithms 5 and 6. A round has three halfwords: its even word, which is 0 or 1, and then its odd word. */
.macro round_constants
    .set .Lregister, 1
    .rept 24
        .set .Lword, 0
        .irp j, 0, 1, 2, 3, 4, 5, 6
            .if \j
                .set .Lword, .Lword | ((.Lregister & 1) << ((1 << \j) / 2 - 1))
            .else
                .hword .Lregister & 1
            .endif
            .set .Lregister, (.Lregister << 1) ^ (0x171 * (.Lregister >> 7))
        .endr
        .hword .Lword & 0xFFFF, .Lword >> 16
    .endr
.endm

/* Copy a state from r0 to r1, which both move past it. Spoils r3 to r7. */
.macro copy_state
    .rept 10
        ldm r0!, {r3-r7}
        stm r1!, {r3-r7}
    .endr
.endm

/* state: 400 bytes, aligned for words. size: below the rate. The last bit of the padding goes straight into
 * the split state, as the top bit of an odd word, so that permute need not take the zeros before it.
 */
    routine load_block, state, message, size, function
    .irp register, r4, r5, r6, r7
        movs \register, #0
    .endr
    mov r12, r0
    .rept 25
        stm r0!, {r4-r7}
    .endr
    subs r0, #HALF + 4
    uxtb r4, r3
    lsrs r4, #1                 @ 4 bytes for each lane of the rate
    movs r5, #1
    lsls r5, #31
    str r5, [r0, r4]
    mov r0, r12
    lsrs r4, r3, #8
    b 2f
1:  ldrb r4, [r1, r2]
2:  strb r4, [r0, r2]
    subs r2, #1
    bpl 1b
    bx lr
    end

/* state: 400 bytes, aligned for words. taken and given: multiples of 8, up to 200. */
    routine permute, state, taken, given
    push {r0, r2, lr}
    sub sp, #FRAME
    adds r2, r0, r1
    adds r0, #SPLIT
    add r1, sp, #FIRST
    copy_state

    @ Split the lanes of the input, add them to the state, and zero them. r12 reads, up to lr, and r0 writes.
    bl load_masks
    ldr r1, [sp, #STATE]
    mov lr, r2
    add r0, sp, #FIRST
    b 6f
1:  ldr r2, [r1]
    ldr r3, [r1, #4]
    mov r12, r1
    exchange 16
    exchange 8, r4
    exchange 4, r5
    exchange 2, r6
    exchange 1, r7
    ldr r1, [r0, #HALF]
    eors r3, r1
    str r3, [r0, #HALF]
    ldr r1, [r0]
    eors r2, r1
    stm r0!, {r2}
    mov r1, r12
    movs r2, #0
    movs r3, #0
    stm r1!, {r2, r3}
6:  cmp r1, lr
    bne 1b

    @ Each round prepares theta for the next, so the first needs it done here.
    add r0, sp, #FIRST + HALF - 20
    ldm r0!, {r3-r7}
    bl even_parities
    adds r0, #HALF - 20
    ldm r0!, {r3-r7}
    bl theta_effects

    bl 2f                       @ That leaves the address of the table, plus one, in lr.
    round_constants
2:  mov r0, lr
    subs r0, #1
    mov r12, r0
    adds r0, #6 * 24
    str r0, [sp, #LAST_CONSTANT]

3:  round FIRST, SECOND
    round SECOND, FIRST
    movs r0, #12
    add r12, r0
    ldr r0, [sp, #LAST_CONSTANT]
    cmp r0, r12
    beq 4f
    b 3b

4:  add r0, sp, #FIRST
    ldr r1, [sp, #STATE]
    adds r1, #SPLIT
    copy_state

    @ Join the lanes of the output. r0 reads, and r12 writes, up to lr.
    bl load_masks
    ldr r1, [sp, #STATE]
    ldr r2, [sp, #GIVEN]
    adds r2, r1
    mov lr, r2
    add r0, sp, #FIRST
    b 7f
5:  mov r12, r1
    ldr r3, [r0, #HALF]
    ldm r0!, {r2}
    exchange 1, r7
    exchange 2, r6
    exchange 4, r5
    exchange 8, r4
    exchange 16
    mov r1, r12
    stm r1!, {r2, r3}
7:  cmp r1, lr
    bne 5b

    add sp, #FRAME
    .irp register, r0, r1, r2, r3
        movs \register, #0
    .endr
    .rept FRAME / 16
        push {r0-r3}
    .endr
    add sp, #FRAME
    pop {r1, r2, pc}

/* r4 to r7: 0x00FF00FF, 0x0F0F0F0F, 0x33333333 and 0x55555555. */
load_masks:
    load_constant r4, 0x00FF00FF
    lsls r5, r4, #4
    eors r5, r4
    lsls r6, r5, #2
    eors r6, r5
    lsls r7, r6, #1
    eors r7, r6
    bx lr

/* After the even half of a state; see `parities`. Keeps r0. */
even_parities:
    parities
    add r1, sp, #PARITIES
    stm r1!, {r3-r7}
    bx lr

/* After the odd half: column x gets the parity to its left, and the one to its right rotated by 1. */
theta_effects:
    parities
    odd_effect 0, r7
    odd_effect 1, r3
    odd_effect 2, r4
    odd_effect 3, r5
    odd_effect 4, r6
    movs r2, #31
    even_effect 4, r3
    even_effect 0, r4
    even_effect 1, r5
    even_effect 2, r6
    even_effect 3, r7
    add r1, sp, #EVEN_EFFECTS
    stm r1!, {r3-r7}
    bx lr
    end
