// What the Xtensa compiler calls to divide and to multiply long numbers. Its own library has the other ABI.

unsigned __udivsi3(unsigned a, unsigned b) {
    unsigned quotient = 0;
    for (int bit = 31; bit >= 0; bit--) {
        if (a >> bit >= b) {
            a -= b << bit;
            quotient |= 1u << bit;
        }
    }
    return quotient;
}

unsigned __umodsi3(unsigned a, unsigned b) {
    return a - __udivsi3(a, b) * b;
}

int __divsi3(int a, int b) {
    int quotient = __udivsi3(a < 0 ? -a : a, b < 0 ? -b : b);
    return (a ^ b) < 0 ? -quotient : quotient;
}

int __modsi3(int a, int b) {
    return a - __divsi3(a, b) * b;
}

unsigned long long __muldi3(unsigned long long a, unsigned long long b) {
    unsigned long long product = 0;
    for (; b; b >>= 1, a += a) {
        if (b & 1) {
            product += a;
        }
    }
    return product;
}

unsigned long long __umulsidi3(unsigned a, unsigned b) {
    return __muldi3(a, b);
}
