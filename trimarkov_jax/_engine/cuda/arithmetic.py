"""The scalar forms of arithmetic, products and reductions, with XLA's results at NaN and on overflow."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..program import spec_of
from .code import C_TYPES, Code, NoKernel, Scalar, each, literal, literals

Rule = Callable[..., np.ndarray | list[np.ndarray]]
"""From the code, an equation and its operands."""

FUNCTIONS = """
template <class To, class From> __device__ To bit_cast(From x) {
  To out;
  memcpy(&out, &x, sizeof out);
  return out;
}
template <class T> __device__ T digamma(T x) {
  const T pi = 3.141592653589793;
  T out = 0;
  if (x < 0) {
    out = x == floor(x) ? (T) bit_cast<float>(0x7FC00000U) : -pi / tan(pi * (x - floor(x)));
    x = 1 - x;
  }
  for (; x < 16; x += 1) out -= 1 / x;
  const T r = 1 / (x * x);
  const T tail = 1 - r * (T(1) / 10 - r * (T(1) / 21 - r * (T(1) / 20 - r / 11)));
  return out + log(x) - 1 / (2 * x) - r * tail / 12;
}
"""

LONG_FUNCTIONS = """acos acosh asin asinh atan atanh cbrt cos cosh digamma erf erfc exp exp2 expm1
lgamma log log1p sin sinh tan tanh""".split()  # noqa: SIM905

_OPERATORS: dict[str, tuple[str, Callable[..., Any] | None]] = {
    "add": ("{0} + {1}", np.add),
    "sub": ("{0} - {1}", np.subtract),
    "mul": ("{0} * {1}", np.multiply),
    "neg": ("-{0}", np.negative),
    "eq": ("{0} == {1}", np.equal),
    "ne": ("{0} != {1}", np.not_equal),
    "lt": ("{0} < {1}", np.less),
    "le": ("{0} <= {1}", np.less_equal),
    "gt": ("{0} > {1}", np.greater),
    "ge": ("{0} >= {1}", np.greater_equal),
    "and": ("{0} & {1}", np.bitwise_and),
    "or": ("{0} | {1}", np.bitwise_or),
    "xor": ("{0} ^ {1}", np.bitwise_xor),
    "max": ("{0} > {1} || {0} != {0} ? {0} : {1}", np.maximum),  # fmax would drop a NaN
    "min": ("{0} < {1} || {0} != {0} ? {0} : {1}", np.minimum),
    "sign": ("{0} > 0 ? 1 : {0} < 0 ? -1 : {0}", np.sign),
    "square": ("{0} * {0}", np.square),
    "one_minus_square": ("(1 - {0}) * (1 + {0})", None),
    "logistic": ("1 / (1 + exp(-{0}))", None),
    "is_finite": ("isfinite({0})", np.isfinite),
    "abs": ("fabs({0})", np.abs),
    "div": ("{0} / {1}", None),
    "rem": ("fmod({0}, {1})", None),
    "erf_inv": ("erfinv({0})", None),
    **{name: (name + "({0}, {1})", None) for name in ("atan2", "nextafter", "pow")},
    **{
        name: (name + "({0})", None) for name in (*LONG_FUNCTIONS, "ceil", "floor", "rsqrt", "sqrt")
    },
}
"""The C of each, and its value for literals. Folding those keeps the indices of a step constant."""

_FOR_INTEGERS = {
    # Unsigned, they wrap as XLA's do. C leaves a signed overflow undefined.
    "add": "({unsigned}) {0} + {1}",
    "sub": "({unsigned}) {0} - {1}",
    "mul": "({unsigned}) {0} * {1}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "div": "{1} == 0 ? -1 : {0} / {1}",
    "rem": "{1} == 0 ? {0} : {0} % {1}",
    "shift_left": "({unsigned}) {1} < {bits} ? ({unsigned}) {0} << {1} : 0",
    "shift_right_logical": "({unsigned}) {1} < {bits} ? ({unsigned}) {0} >> {1} : 0",
    "shift_right_arithmetic": "({signed}) {0} >> (({unsigned}) {1} < {bits} ? {1} : {bits} - 1)",
}
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def type_of(eqn: JaxprEqn) -> str:
    return str(spec_of(eqn.outvars[0]).dtype)


def operate(code: Code, name: str, *args: Scalar) -> Scalar:
    own = args[0].dtype
    dtype = "bool" if name in _COMPARISONS else own
    form, fold = _OPERATORS.get(name, ("", None))
    if fold is not None and all(x.value is not None for x in args):
        with np.errstate(all="ignore"):
            return literal(fold(*(x.value for x in args)), dtype)
    if name in _NEUTRAL:
        # In one order, a symmetric matrix has its entries computed once.
        args = tuple(sorted(args, key=lambda x: (x.value is None, x.text)))
        if args[0].value == _NEUTRAL[name]:
            return args[1]
    texts = [x.text for x in args]
    if "int" in own and name in _FOR_INTEGERS:
        signed = own.removeprefix("u")
        types = {"signed": C_TYPES[signed], "unsigned": C_TYPES["u" + signed]}
        return code.define(dtype, _FOR_INTEGERS[name].format(*texts, **types, bits=signed[3:]))
    return code.define(dtype, form.format(*texts))


def entrywise(code: Code, name: str, *arrays: Any) -> np.ndarray:
    return each(functools.partial(operate, code, name), *arrays)


def select(code: Code, which: Scalar, *cases: Scalar) -> Scalar:
    """`cases[which]`, and the last of them for a number past the end."""
    if which.value is not None:
        return cases[min(int(which.value), len(cases) - 1)]
    if len(set(cases)) == 1:
        return cases[0]
    tests = (f"{which.text} == {i} ? {x.text} : " for i, x in enumerate(cases[:-1]))
    return code.define(cases[0].dtype, "".join(tests) + cases[-1].text)


def selected(code: Code, which: Any, *cases: np.ndarray) -> np.ndarray:
    rows = np.stack(np.broadcast_arrays(*cases), axis=-1)
    places = np.arange(rows[..., 0].size).reshape(rows.shape[:-1])
    flat = rows.reshape(places.size, len(cases))
    return each(lambda own, i: select(code, own, *flat[i]), which, places)


def convert(code: Code, x: Scalar, dtype: str) -> Scalar:
    if x.dtype == dtype:
        return x
    if x.dtype.startswith("float") and "int" in dtype:  # XLA saturates, and makes NaN zero
        low, high = (literal(end, dtype).text for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
        ends = f"{x.text} != {x.text} ? 0 : {x.text} <= {low} ? {low} : {x.text} >= {high} ? {high}"
        return code.define(dtype, f"{ends} : ({C_TYPES[dtype]}) {x.text}")
    if x.value is not None:
        with np.errstate(over="ignore"):
            return literal(x.value, dtype)
    return code.define(dtype, f"({C_TYPES[dtype]}) {x.text}")


def _converted(code: Code, eqn: JaxprEqn, array: np.ndarray) -> np.ndarray:
    dtype = type_of(eqn)
    return each(lambda x: convert(code, x, dtype), array)


def _operator(code: Code, eqn: JaxprEqn, *args: np.ndarray) -> np.ndarray:
    name = eqn.primitive.name.removesuffix("_any")
    if name in ("mul", "pow"):  # their operands may have other types than the result
        args = tuple(_converted(code, eqn, x) for x in args)
    return entrywise(code, name, *args)


def _not(code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    return entrywise(code, "xor", x, literal(-1, type_of(eqn)))


def _round(code: Code, eqn: JaxprEqn, array: np.ndarray) -> np.ndarray:
    to_even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return each(
        lambda x: code.define(x.dtype, f"{'rint' if to_even else 'round'}({x.text})"), array
    )


def _integer_pow(code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    out = one = literals(np.ones(x.shape), type_of(eqn))
    for digit in f"{abs(eqn.params['y']):b}":
        out = entrywise(code, "mul", out, out)
        out = entrywise(code, "mul", out, x) if digit == "1" else out
    return out if eqn.params["y"] >= 0 else entrywise(code, "div", one, out)


def _bitcast(code: Code, eqn: JaxprEqn, array: np.ndarray) -> np.ndarray:
    if spec_of(eqn.outvars[0]).shape != array.shape:
        raise NoKernel("it reads bits as a type of another size")
    dtype = type_of(eqn)
    return each(lambda x: code.define(dtype, f"bit_cast<{C_TYPES[dtype]}>({x.text})"), array)


def _reduce_precision(code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    """`jax.checkpoint` marks what it stores by a reduction to the same precision."""
    own = np.finfo(type_of(eqn))
    if eqn.params["mantissa_bits"] < own.nmant or eqn.params["exponent_bits"] < own.nexp:
        raise NoKernel("it rounds to a lower precision")
    return x


def _fold(code: Code, name: str, dtype: str, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    front = np.moveaxis(x, axes, range(len(axes)))
    rest = front.shape[len(axes) :]
    terms = front.reshape(math.prod(front.shape[: len(axes)]), *rest)
    if len(terms):
        return np.asarray(functools.reduce(functools.partial(entrywise, code, name), terms), object)
    if name in ("max", "min"):
        raise NoKernel("it takes the extreme of an empty array")
    return literals(np.full(rest, _NEUTRAL.get(name, -1)), dtype)


def _reduce(name: str, code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    return _fold(code, name, type_of(eqn), x, eqn.params["axes"])


def _accumulate(name: str, code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    out = x.copy()
    rows = np.moveaxis(out, eqn.params["axis"], 0)[:: -1 if eqn.params["reverse"] else 1]
    for i in range(1, len(rows)):
        rows[i, ...] = entrywise(code, name, rows[i - 1], rows[i])
    return out


def _position(beats: str, code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    """Of the first extreme entry, or of the first NaN."""
    rows, dtype = np.moveaxis(x, eqn.params["axes"][0], 0), type_of(eqn)
    best, place = rows[0, ...], literals(np.zeros(rows.shape[1:]), dtype)
    for i in range(1, len(rows)):
        row, on = rows[i, ...], functools.partial(entrywise, code)
        wins = on("and", on("eq", best, best), on("or", on(beats, row, best), on("ne", row, row)))
        best = selected(code, wins, best, row)
        place = selected(code, wins, place, literals(i, dtype))
    return place


def _dot_general(code: Code, eqn: JaxprEqn, *factors: np.ndarray) -> np.ndarray:
    summed, batch = eqn.params["dimension_numbers"]
    common = len(summed[0]) + len(batch[0])
    left, right = (
        np.moveaxis(_converted(code, eqn, x), [*summed[side], *batch[side]], range(common))
        for side, x in enumerate(factors)
    )
    rows = np.expand_dims(left, tuple(range(left.ndim, left.ndim + right.ndim - common)))
    columns = np.expand_dims(right, tuple(range(common, left.ndim)))
    products = entrywise(code, "mul", rows, columns)
    return _fold(code, "add", type_of(eqn), products, range(len(summed[0])))


RULES: dict[str, Rule] = {
    **dict.fromkeys([*_OPERATORS, *_FOR_INTEGERS, "add_any"], _operator),
    **{f"reduce_{kind}": functools.partial(_reduce, name) for kind, name in _REDUCTIONS.items()},
    **{
        f"cum{kind}": functools.partial(_accumulate, _REDUCTIONS[kind])
        for kind in ("sum", "prod", "max", "min")
    },
    "pmax": functools.partial(_reduce, "max"),  # once `vmap` has replaced its named axes
    "argmax": functools.partial(_position, "gt"),
    "argmin": functools.partial(_position, "lt"),
    "bitcast_convert_type": _bitcast,
    "clamp": lambda code, _, low, x, high: entrywise(
        code, "min", entrywise(code, "max", x, low), high
    ),
    "convert_element_type": _converted,
    "dot_general": _dot_general,
    "integer_pow": _integer_pow,
    "not": _not,
    "reduce_precision": _reduce_precision,
    "round": _round,
    "select_n": lambda code, _, which, *cases: selected(code, which, *cases),
}
