// For each seed and ciphertext in the file `cases`, prints the instructions of a key generation and of a
// decapsulation, and the shared secret. It counts as tests/cortex_m/main.c does.
#include <stdio.h>

#include "compress.c"
#include "indcpa.c"
#include "kem.c"
#include "poly.c"
#include "poly_k.c"
#include "sampling.c"
#include "verify.c"

#define TIMER ((volatile uint32_t *)0x40000000)
enum { CONTROL, VALUE, RELOAD };

extern void _start(void);
__attribute__((section(".vectors"), used)) static void *const vectors[] = {(void *)0x400000, _start};

static _Alignas(8) uint8_t seed[64], ciphertext[1088], ek[1184], dk[2400], secret[32];

static unsigned long instructions(uint32_t ticks) {
    return ((uint64_t)ticks * 5 + 8) / 16;
}

int main(void) {
    FILE *cases = fopen("cases", "rb");
    while (fread(seed, sizeof seed, 1, cases) && fread(ciphertext, sizeof ciphertext, 1, cases)) {
        TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
        TIMER[CONTROL] = 1;
        uint32_t start = TIMER[VALUE];
        int failed = mlkem_keypair_derand(ek, dk, seed);
        uint32_t middle = TIMER[VALUE];
        failed |= mlkem_dec(secret, ciphertext, dk);
        uint32_t end = TIMER[VALUE];
        if (failed) {
            return 1;
        }
        printf("reported: (%lu, %lu, '", instructions(start - middle), instructions(middle - end));
        for (size_t i = 0; i < sizeof secret; i++) {
            printf("%02x", secret[i]);
        }
        puts("')");
    }
    return 0;
}
