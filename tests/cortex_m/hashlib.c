// hashlib.sha256 (FIPS 180-4), which boards have and the interpreter's core lacks.
#include <string.h>

#include "py/runtime.h"

#define ROTATE(x, n) ((x) >> (n) | (x) << (32 - (n)))

static const uint32_t INITIAL[8] = {
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
};

static const uint32_t ROUND[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

typedef struct {
    mp_obj_base_t base;
    uint32_t state[8];
    uint32_t size;
    bool finished;
    uint8_t block[64];
} sha256_t;

static void compress(sha256_t *self) {
    uint32_t w[64], v[8];
    for (int i = 0; i < 16; i++) {
        const uint8_t *word = self->block + 4 * i;
        w[i] = (uint32_t)word[0] << 24 | word[1] << 16 | word[2] << 8 | word[3];
    }
    for (int i = 16; i < 64; i++) {
        uint32_t x = w[i - 15], y = w[i - 2];
        w[i] = w[i - 16] + (ROTATE(x, 7) ^ ROTATE(x, 18) ^ x >> 3) + w[i - 7] + (ROTATE(y, 17) ^ ROTATE(y, 19) ^ y >> 10);
    }
    memcpy(v, self->state, sizeof v);
    for (int i = 0; i < 64; i++) {
        uint32_t a = v[0], e = v[4];
        uint32_t t = v[7] + (ROTATE(e, 6) ^ ROTATE(e, 11) ^ ROTATE(e, 25)) + ((e & v[5]) ^ (~e & v[6])) + ROUND[i] + w[i];
        uint32_t u = (ROTATE(a, 2) ^ ROTATE(a, 13) ^ ROTATE(a, 22)) + ((a & v[1]) ^ (a & v[2]) ^ (v[1] & v[2]));
        v[7] = v[6], v[6] = v[5], v[5] = e, v[4] = v[3] + t;
        v[3] = v[2], v[2] = v[1], v[1] = a, v[0] = t + u;
    }
    for (int i = 0; i < 8; i++) {
        self->state[i] += v[i];
    }
}

static void absorb(sha256_t *self, uint8_t byte) {
    self->block[self->size++ % 64] = byte;
    if (self->size % 64 == 0) {
        compress(self);
    }
}

// As on boards, a hash cannot be used again after its digest.
static sha256_t *unfinished(mp_obj_t self_in) {
    sha256_t *self = MP_OBJ_TO_PTR(self_in);
    if (self->finished) {
        mp_raise_ValueError(MP_ERROR_TEXT("hash is final"));
    }
    return self;
}

static mp_obj_t update(mp_obj_t self_in, mp_obj_t data) {
    sha256_t *self = unfinished(self_in);
    mp_buffer_info_t buffer;
    mp_get_buffer_raise(data, &buffer, MP_BUFFER_READ);
    for (size_t i = 0; i < buffer.len; i++) {
        absorb(self, ((uint8_t *)buffer.buf)[i]);
    }
    return mp_const_none;
}
static MP_DEFINE_CONST_FUN_OBJ_2(update_obj, update);

static mp_obj_t digest(mp_obj_t self_in) {
    sha256_t *self = unfinished(self_in);
    uint64_t bits = (uint64_t)self->size * 8;
    self->finished = true;
    absorb(self, 0x80);
    while (self->size % 64 != 56) {
        absorb(self, 0);
    }
    for (int shift = 56; shift >= 0; shift -= 8) {
        absorb(self, bits >> shift);
    }
    vstr_t out;
    vstr_init_len(&out, 32);
    for (int i = 0; i < 32; i++) {
        out.buf[i] = self->state[i / 4] >> (24 - i % 4 * 8);
    }
    return mp_obj_new_bytes_from_vstr(&out);
}
static MP_DEFINE_CONST_FUN_OBJ_1(digest_obj, digest);

static mp_obj_t make_new(const mp_obj_type_t *type, size_t n_args, size_t n_kw, const mp_obj_t *args) {
    mp_arg_check_num(n_args, n_kw, 0, 1, false);
    sha256_t *self = m_new0(sha256_t, 1);
    self->base.type = type;
    memcpy(self->state, INITIAL, sizeof INITIAL);
    if (n_args) {
        update(MP_OBJ_FROM_PTR(self), args[0]);
    }
    return MP_OBJ_FROM_PTR(self);
}

static const mp_rom_map_elem_t methods_table[] = {
    {MP_ROM_QSTR(MP_QSTR_update), MP_ROM_PTR(&update_obj)},
    {MP_ROM_QSTR(MP_QSTR_digest), MP_ROM_PTR(&digest_obj)},
};
static MP_DEFINE_CONST_DICT(methods, methods_table);
static MP_DEFINE_CONST_OBJ_TYPE(sha256_type, MP_QSTR_sha256, MP_TYPE_FLAG_NONE, make_new, make_new, locals_dict, &methods);

static const mp_rom_map_elem_t hashlib_table[] = {{MP_ROM_QSTR(MP_QSTR_sha256), MP_ROM_PTR(&sha256_type)}};
static MP_DEFINE_CONST_DICT(hashlib_globals, hashlib_table);
const mp_obj_module_t hashlib_module = {{&mp_type_module}, (mp_obj_dict_t *)&hashlib_globals};
MP_REGISTER_MODULE(MP_QSTR_hashlib, hashlib_module);
