// Prints the instructions that mbedTLS takes for an RFC 6979 signature, and then r and s.
// The key and the digest are the macros KEY and DIGEST. Counting works as in tests/cortex_m/main.c.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "mbedtls/ecdsa.h"

#define TIMER ((volatile uint32_t *)0x40000000)
enum { CONTROL, VALUE, RELOAD };

extern void _start(void);
__attribute__((section(".vectors"), used)) static void *const vectors[] = {(void *)0x400000, _start};

static const unsigned char key[32] = {KEY}, digest[32] = {DIGEST};

static int blinding(void *context, unsigned char *out, size_t size) {
    while (size--) {
        *out++ = rand();
    }
    return 0;
}

int main(void) {
    mbedtls_ecp_group group;
    mbedtls_mpi d, r, s;
    unsigned char signature[64];
    uint64_t ticks = 0;
    mbedtls_ecp_group_init(&group);
    mbedtls_mpi_init(&d), mbedtls_mpi_init(&r), mbedtls_mpi_init(&s);
    int failed = mbedtls_ecp_group_load(&group, MBEDTLS_ECP_DP_SECP256R1) | mbedtls_mpi_read_binary(&d, key, 32);
    // The first signature builds a table of multiples, and is not held against mbedTLS.
    for (int i = 0; i < 2; i++) {
        TIMER[CONTROL] = 0;
        TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
        TIMER[CONTROL] = 1;
        uint32_t start = TIMER[VALUE];
        failed |= mbedtls_ecdsa_sign_det_ext(&group, &r, &s, &d, digest, 32, MBEDTLS_MD_SHA256, blinding, NULL);
        ticks = start - TIMER[VALUE];
    }
    failed |= mbedtls_mpi_write_binary(&r, signature, 32) | mbedtls_mpi_write_binary(&s, signature + 32, 32);
    printf("%lu ", (unsigned long)((ticks * 5 + 8) / 16));
    for (int i = 0; i < 64; i++) {
        printf("%02x", signature[i]);
    }
    return failed != 0;
}
