"""The start of a script, which gives the emulated core the `binascii` that every real firmware has.

It is slower than the firmware's C, so a count that includes it errs high.
"""

BINASCII = """
    import sys
    LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
    VALUES = bytes(max(LETTERS.find(bytes([i])), 0) for i in range(256))
    CRC = bytearray()
    for crc in range(256):
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
        CRC += crc.to_bytes(4, "little")

    @micropython.viper
    def encode(bits: int, out: ptr8, raw: ptr8, letters: ptr8):
        # A last group that is short reads the zero that follows any `bytes`. Padding replaces the rest.
        for _ in range(bits):
            bits = raw[0] << 16 | raw[1] << 8 | raw[2]
            out[0] = letters[bits >> 18]
            out[1] = letters[bits >> 12 & 63]
            out[2] = letters[bits >> 6 & 63]
            out[3] = letters[bits & 63]
            out = ptr8(uint(out) + 4)
            raw = ptr8(uint(raw) + 3)

    @micropython.viper
    def decode(bits: int, text: ptr8, out: ptr8, values: ptr8):
        for _ in range(bits):
            bits = values[text[0]] << 18 | values[text[1]] << 12 | values[text[2]] << 6 | values[text[3]]
            out[0] = bits >> 16
            out[1] = bits >> 8
            out[2] = bits
            out = ptr8(uint(out) + 3)
            text = ptr8(uint(text) + 4)

    @micropython.viper
    def checksum(raw: ptr8, size: int, table: ptr32) -> uint:
        crc = uint(-1)
        for i in range(size):
            crc = crc >> 8 ^ uint(table[(crc ^ raw[i]) & 255])
        return crc ^ uint(-1)

    # As in C, only the result is allocated.
    OUT = memoryview(bytearray(4096))

    class binascii:
        def b2a_base64(raw):
            padding, end = -len(raw) % 3, (len(raw) + 2) // 3 * 4
            assert end < len(OUT)
            encode(end // 4, OUT, bytes(raw), LETTERS)
            OUT[end] = 10
            for i in range(end - padding, end):
                OUT[i] = 61
            return bytes(OUT[: end + 1])

        def a2b_base64(text):
            assert len(text) % 4 == 0 and 0 < len(text) <= len(OUT)
            decode(len(text) // 4, text, OUT, VALUES)
            return bytes(OUT[: len(text) // 4 * 3 - (text[-1] == 61) - (text[-2] == 61)])

        def crc32(raw):
            return checksum(raw, len(raw), CRC)

    sys.modules["binascii"] = binascii
"""
