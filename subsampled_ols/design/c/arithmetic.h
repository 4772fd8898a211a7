/* Arithmetic on slots, row by row. Like loops.h, which includes it, this is compiled for each
 * instruction set. Each operation rounds as NumPy's does, but for the last bit of exp and log. */

#define Bits NAMED(Bits)
typedef int64_t Bits __attribute__((vector_size(8 * LANES)));

#define ALL(number) ((Vector){0} + (number))
#define WHERE(mask, x) ((Vector)((mask) & (Bits)(x)))
#define EITHER(mask, x, y) ((Vector)(((mask) & (Bits)(x)) | (~(mask) & (Bits)(y))))
#define MAGNITUDE(x) ((Vector)((Bits)(x) & INT64_MAX))
#define ROUNDER 0x1.8p52 /* adding it leaves a whole number in the lowest bits */
#define LOG_2_HIGH 0x1.62e42fee00000p-1
#define LOG_2_LOW 0x1.a39ef35793c76p-33

/* exp(x) = 2^k exp(r), with |r| at most log(2) / 2, where 14 terms of the series give every digit.
 * It holds for |x| up to 700. */
INLINE void NAMED(exp_of)(const Vector *in, Vector *out) {
    const Vector x = *in, rounded = x * 0x1.71547652b82fep0 + ROUNDER, k = rounded - ROUNDER;
    const Vector r = x - k * LOG_2_HIGH - k * LOG_2_LOW;
    double coefficient = 6227020800.0; /* 13! */
    Vector sum = ALL(1 / coefficient);
    _Pragma("GCC unroll 13") for (int power = 13; power; power--) sum = sum * r + 1 / (coefficient /= power);
    *out = sum * (Vector)((((Bits)rounded + 1023) & 0x7ff) << 52);
}

/* With x = 2^k m and m near 1, log(m) = 2 atanh(s) for s = (m - 1) / (m + 1), where 11 terms of the
 * series give every digit. It holds for positive numbers that are neither tiny nor infinite. */
INLINE void NAMED(log_of)(const Vector *in, Vector *out) {
    typedef uint64_t Unsigned __attribute__((vector_size(8 * LANES)));
    const Unsigned exponent = ((Unsigned)*in + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    const Vector m = (Vector)((Unsigned)*in - ((exponent - 1023) << 52));
    const Vector k = (Vector)(exponent + (Unsigned)ALL(ROUNDER)) - (ROUNDER + 1023);
    const Vector s = (m - 1) / (m + 1), square = s * s;
    Vector sum = ALL(2.0 / 21);
    _Pragma("GCC unroll 9") for (int odd = 19; odd > 1; odd -= 2) sum = sum * square + 2.0 / odd;
    *out = k * LOG_2_HIGH + (2 * s + (s * square * sum + k * LOG_2_LOW));
}

INLINE int NAMED(all_between)(const Block *b, Operand x, double low, double high) {
    Bits inside = ~(Bits){0};
    for (Size i = 0; i < b->padded / LANES; i++) {
        const Vector value = VECTORS(x.at)[i * x.step];
        inside &= (value >= low) & (value <= high);
    }
    for (int lane = 1; lane < LANES; lane++) inside[0] &= inside[lane];
    return inside[0] != 0;
}

/* Run a statement for each vector x of the first operand, y of the second, and `out` of the result. */
#define EACH(statement)                                                                   \
    UNROLLED for (Size i = 0; i < vectors; i++, out++, xs += first.step, ys += second.step) { \
        const Vector x = *xs, y = *ys;                                                    \
        (void)y;                                                                          \
        statement;                                                                        \
    }                                                                                     \
    break
#define BY_LANE(function) for (int lane = 0; lane < LANES; lane++) (*out)[lane] = function(x[lane])

FUNCTION void NAMED(calculate)(Block *b, const Instruction *step) {
    const Operand first = step->first, second = step->second.at ? step->second : first;
    const Vector *xs = VECTORS(first.at), *ys = VECTORS(second.at);
    const Size vectors = b->padded / LANES;
    Vector *out = VECTORS(slot(b, step->target));
    switch (step->operation) {
    case ADD: EACH(*out = x + y);
    case SUBTRACT: EACH(*out = x - y);
    case MULTIPLY: EACH(*out = x * y);
    case DIVIDE: EACH(*out = x / y);
    case MINIMUM: EACH(*out = EITHER((x < y) | (x != x), x, y));
    case MAXIMUM: EACH(*out = EITHER((x > y) | (x != x), x, y));
    case LESS: EACH(*out = WHERE(x < y, ALL(1.0)));
    case LESS_EQUAL: EACH(*out = WHERE(x <= y, ALL(1.0)));
    case KEEP: EACH(*out = WHERE(y != 0, x));
    case ABSOLUTE: EACH(*out = MAGNITUDE(x));
    case SQRT: EACH(BY_LANE(__builtin_sqrt));
    case EXP:
        if (NAMED(all_between)(b, first, -700, 700)) { EACH(NAMED(exp_of)(&x, out)); }
        EACH(BY_LANE(__builtin_exp));
    case LOG:
        if (NAMED(all_between)(b, first, 1e-307, 1e307)) { EACH(NAMED(log_of)(&x, out)); }
        EACH(BY_LANE(__builtin_log));
    default: break;
    }
}
