"""JAX's default random stream in scalar form. The bits are those of every other device."""

import math

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..program import spec_of
from .arithmetic import Rule, convert, type_of
from .code import KEY, Code, NoKernel, Scalar, each, literals

FUNCTIONS = """
// Threefry-2x32 with 20 rounds, of the block (0, counter). The first word of a key is its low half.
__device__ unsigned long long threefry(unsigned long long key, unsigned counter) {
  const unsigned first = key, second = key >> 32;
  const unsigned schedule[3] = {first, second, first ^ second ^ 0x1BD11BDAU};
  const int shifts[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  unsigned left = first, right = counter + second;
#pragma unroll
  for (int i = 0; i < 20; ++i) {
    left += right;
    right = left ^ (right << shifts[i % 8] | right >> (32 - shifts[i % 8]));
    if (i % 4 == 3) {
      left += schedule[(i / 4 + 1) % 3];
      right += schedule[(i / 4 + 2) % 3] + i / 4 + 1;
    }
  }
  return (unsigned long long) right << 32 | left;
}
"""


def _hashed(code: Code, keys: np.ndarray, counters: np.ndarray) -> np.ndarray:
    return each(lambda key, i: code.define(KEY, f"threefry({key.text}, {i.text})"), keys, counters)


def _split(code: Code, eqn: JaxprEqn, keys: np.ndarray) -> np.ndarray:
    with eqn.ctx.manager:
        if not jax.threefry_partitionable.value:
            raise NoKernel("it draws with jax_threefry_partitionable off")
    shape = eqn.params["shape"]
    counters = literals(np.arange(math.prod(shape)).reshape(shape), "uint32")
    return _hashed(code, keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _bits(code: Code, eqn: JaxprEqn, keys: np.ndarray) -> np.ndarray:
    dtype = type_of(eqn)
    form = "{0} << 32 | {0} >> 32" if dtype == "uint64" else "{0} ^ {0} >> 32"
    return each(lambda x: code.define(dtype, form.format(x.text)), _split(code, eqn, keys))


def _seed(code: Code, eqn: JaxprEqn, seeds: np.ndarray) -> np.ndarray:
    def key(seed: Scalar) -> Scalar:
        own = seed if seed.dtype.endswith("64") else convert(code, seed, "uint32")
        word = convert(code, own, "uint64").text
        return code.define(KEY, f"{word} << 32 | {word} >> 32")

    return each(key, seeds)


def _wrap(code: Code, eqn: JaxprEqn, words: np.ndarray) -> np.ndarray:
    def key(low: Scalar, high: Scalar) -> Scalar:
        return code.define(KEY, f"(unsigned long long) {high.text} << 32 | {low.text}")

    return each(key, words[..., 0], words[..., 1])


def _unwrap(code: Code, eqn: JaxprEqn, keys: np.ndarray) -> np.ndarray:
    shifts = np.broadcast_to([0, 32], spec_of(eqn.outvars[0]).shape)
    return each(lambda key, n: code.define("uint32", f"{key.text} >> {n}"), keys[..., None], shifts)


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": lambda code, eqn, keys, data: _hashed(code, keys, data),
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
