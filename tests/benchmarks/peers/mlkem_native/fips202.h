// The hashes that mlkem-native asks for, over the two functions of firmware_shims/mlkem/keccak.py. Those come
// from keccak_thumb.S, or with C_KECCAK from AWS-LC's portable permutation.
#pragma once
#include <stdint.h>
#include <string.h>

#define SHAKE128_RATE 168
#define SHAKE256_RATE 136
#define SHA3_256_RATE 136
#define SHA3_512_RATE 72
#define SHA3_SUFFIX 0x06
#define SHAKE_SUFFIX 0x1F

#ifdef C_KECCAK
#define KECCAK1600_ROWS 5
#include "keccak1600.c"
#define STATE_SIZE 200

static void permute(void *state, size_t taken, size_t given) {
    KeccakF1600_c(state);
}

static void load_block(uint8_t *state, const uint8_t *message, size_t size, unsigned function) {
    memset(state, 0, STATE_SIZE);
    memcpy(state, message, size);
    state[size] = function >> 8;
    state[(function & 255) - 1] |= 0x80;
}
#else
#define STATE_SIZE 400
void permute(void *state, size_t taken, size_t given);
void load_block(uint8_t *state, const uint8_t *message, size_t size, unsigned function);
#endif

typedef struct {
    uint8_t state[STATE_SIZE] __attribute__((aligned(8)));
    size_t taken; // by the next permutation
} mlk_shake128ctx;

typedef uint32_t __attribute__((may_alias)) word_t;

// Every long message of ML-KEM is whole words, in an aligned buffer.
static void mix(uint8_t *state, const uint8_t *input, size_t size) {
    for (size_t i = 0; i < size / 4; i++) {
        ((word_t *)state)[i] ^= ((const word_t *)input)[i];
    }
}

static void absorb(mlk_shake128ctx *sponge, const uint8_t *input, size_t size, size_t rate, unsigned suffix) {
    if (size < rate) {
        load_block(sponge->state, input, size, suffix << 8 | rate);
        sponge->taken = (size + 8) & ~7;
        return;
    }
    memset(sponge->state, 0, STATE_SIZE);
    for (; size >= rate; input += rate, size -= rate) {
        mix(sponge->state, input, rate);
        permute(sponge->state, rate, 0);
    }
    mix(sponge->state, input, size);
    sponge->state[size] ^= suffix;
    sponge->state[rate - 1] ^= 0x80;
    sponge->taken = rate;
}

static void squeeze(mlk_shake128ctx *sponge, uint8_t *output, size_t size, size_t rate) {
    while (size) {
        size_t count = size < rate ? size : rate;
        permute(sponge->state, sponge->taken, count);
        memcpy(output, sponge->state, count);
        sponge->taken = 0;
        output += count;
        size -= count;
    }
}

static void mlk_shake128_release(mlk_shake128ctx *sponge) {
    memset(sponge, 0, sizeof *sponge);
    __asm__ volatile("" : : "r"(sponge) : "memory");
}

static void hash(uint8_t *output, size_t wanted, const uint8_t *input, size_t size, size_t rate, unsigned suffix) {
    mlk_shake128ctx sponge;
    absorb(&sponge, input, size, rate, suffix);
    squeeze(&sponge, output, wanted, rate);
    mlk_shake128_release(&sponge);
}

#define mlk_shake128_init(sponge)
#define mlk_shake128_absorb_once(sponge, input, size) absorb(sponge, input, size, SHAKE128_RATE, SHAKE_SUFFIX)
#define mlk_shake128_squeezeblocks(output, blocks, sponge) squeeze(sponge, output, (blocks) * SHAKE128_RATE, SHAKE128_RATE)
#define mlk_shake256(output, wanted, input, size) hash(output, wanted, input, size, SHAKE256_RATE, SHAKE_SUFFIX)
#define mlk_sha3_256(output, input, size) hash(output, 32, input, size, SHA3_256_RATE, SHA3_SUFFIX)
#define mlk_sha3_512(output, input, size) hash(output, 64, input, size, SHA3_512_RATE, SHA3_SUFFIX)
