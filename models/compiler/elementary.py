"""exp, log and power as vector instructions, for `lanes.py`.

LLVM's own call the C library once for each lane. Here, exp and log are within two units in the last place of those.
They also agree with them at zero, at infinity, on NaN and among the subnormal numbers.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # the first times any exponent is exact
_SHIFTER = 1.5 * 2.0**52  # added to a number, it rounds that and leaves it as an integer in the sum's lowest bits
_BIAS, _MANTISSA_BITS = 1023, 52
_ROOT_OF_A_HALF = 0x3FE6A09E667F3BCD  # as bits

Value: TypeAlias = ir.Value | float


class _Writer:
    """Writes arithmetic on vectors like `example`. A plain number stands for itself in every lane."""

    def __init__(self, builder: ir.IRBuilder, example: ir.Value) -> None:
        self.builder, self.floats = builder, example.type
        self.integers = ir.VectorType(ir.IntType(64), example.type.count)

    def vector(self, value: Value) -> ir.Value:
        return value if isinstance(value, ir.Value) else ir.Constant(self.floats, [float(value)] * self.floats.count)

    def integer(self, value: int) -> ir.Value:
        return ir.Constant(self.integers, [value] * self.integers.count)

    def add(self, a: Value, b: Value) -> ir.Value:
        return self.builder.fadd(self.vector(a), self.vector(b))

    def times(self, a: Value, b: Value) -> ir.Value:
        return self.builder.fmul(self.vector(a), self.vector(b))

    def call(self, name: str, *operands: Value) -> ir.Value:
        kind = ir.FunctionType(self.floats, [self.floats] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{self.floats.count}f64")
        return self.builder.call(function, [*map(self.vector, operands)])

    def times_plus(self, a: Value, b: Value, c: Value) -> ir.Value:
        return self.call("fmuladd", a, b, c)

    def test(self, a: Value, sign: str, b: Value) -> ir.Value:
        """False where either is NaN."""
        return self.builder.fcmp_ordered(sign, self.vector(a), self.vector(b))

    def where(self, condition: ir.Value, yes: Value, no: Value) -> ir.Value:
        return self.builder.select(condition, self.vector(yes), self.vector(no))

    def polynomial(self, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
        """From the constant term up. Terms are joined in pairs, so that few operations wait for each other."""
        terms = [*map(self.vector, coefficients)]
        while len(terms) > 1:
            pairs = [self.times_plus(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, x = pairs + terms[2 * len(pairs) :], self.times(x, x)
        return terms[0]

    def bits(self, value: Value) -> ir.Value:
        return self.builder.bitcast(self.vector(value), self.integers)

    def from_bits(self, bits: ir.Value) -> ir.Value:
        return self.builder.bitcast(bits, self.floats)

    def power_of_two(self, exponent: ir.Value) -> ir.Value:
        biased = self.builder.add(exponent, self.integer(_BIAS))
        return self.from_bits(self.builder.shl(biased, self.integer(_MANTISSA_BITS)))


def exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """exp(x) = 2**n exp(r), with a whole n and an r so small that Taylor's series is short."""
    w = _Writer(builder, x)
    x = w.where(w.test(x, ">", 710), 710, w.where(w.test(x, "<", -746), -746, x))  # beyond, it is infinite or zero
    shifted = w.times_plus(x, 1 / math.log(2), _SHIFTER)
    n = w.add(shifted, -_SHIFTER)
    r = w.times_plus(n, -_LN2_LOW, w.times_plus(n, -_LN2_HIGH, x))
    beyond_linear = w.polynomial(r, [1 / math.factorial(power) for power in range(2, 14)])
    near_one = w.add(w.times_plus(w.times(r, r), beyond_linear, r), 1)
    # In two factors, since 2**n itself can be out of range where the product is not.
    exponent = builder.sub(w.bits(shifted), w.bits(_SHIFTER))
    half = builder.ashr(exponent, w.integer(1))
    return w.times(w.times(near_one, w.power_of_two(half)), w.power_of_two(builder.sub(exponent, half)))


def log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """log(2**n (1 + f)) = n log 2 + 2 atanh(f / (2 + f)), with 1 + f between the roots of a half and of two."""
    w = _Writer(builder, x)
    is_subnormal = w.test(x, "<", 2.0**-1022)
    bits = w.bits(w.where(is_subnormal, w.times(x, 2.0**54), x))
    exponent = builder.ashr(builder.sub(bits, w.integer(_ROOT_OF_A_HALF)), w.integer(_MANTISSA_BITS))
    f = w.add(w.from_bits(builder.sub(bits, builder.shl(exponent, w.integer(_MANTISSA_BITS)))), -1)
    n = w.add(w.from_bits(builder.add(exponent, w.bits(_SHIFTER))), w.where(is_subnormal, -_SHIFTER - 54, -_SHIFTER))

    s = builder.fdiv(f, w.add(f, 2))
    square = w.times(s, s)
    series = w.times(square, w.polynomial(square, [2 / odd for odd in range(3, 23, 2)]))
    # 2 s = f - s f, which leaves the rounding of s only in a small term.
    small = w.times_plus(s, builder.fsub(series, f), w.times(n, _LN2_LOW))
    ordinary = w.times_plus(n, _LN2_HIGH, w.add(f, small))
    not_positive = w.where(w.test(x, "==", 0), -math.inf, math.nan)
    return w.where(w.test(x, ">", 0), w.where(w.test(x, "<", math.inf), ordinary, x), not_positive)


def power(builder: ir.IRBuilder, base: ir.Value, exponent: ir.Value) -> ir.Value:
    """exp(exponent log base), whose relative error is about 2e-16 times the logarithm of the answer."""
    w = _Writer(builder, base)
    size = w.call("fabs", base)
    is_one = builder.or_(w.test(exponent, "==", 0), w.test(size, "==", 1))
    value = w.where(is_one, 1, exp(builder, w.times(exponent, log(builder, size))))
    value = w.where(w.test(exponent, "==", 1), size, value)
    is_whole, is_even = (w.test(w.call("floor", y), "==", y) for y in (exponent, w.times(exponent, 0.5)))
    of_a_negative = w.where(is_whole, w.where(is_even, value, builder.fneg(value)), math.nan)
    return w.where(w.test(base, "<", 0), of_a_negative, value)
