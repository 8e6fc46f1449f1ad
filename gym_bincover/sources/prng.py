"""Pseudo-random numbers for episodes.

The draws are counter-based (SplitMix64): each depends only on a key and an index. So any slice of
an episode can be drawn without the rest, and a seed's items do not depend on NumPy's version.
"""

from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence, SeedSequence

from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.jit.decorators import jit, jit_inline, to_int64, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

_SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX_MULT_1 = np.uint64(0xBF58476D1CE4E5B9)
_SPLITMIX_MULT_2 = np.uint64(0x94D049BB133111EB)
_MASK_32 = np.uint64(0xFFFFFFFF)


@jit_inline
def get_random_bits(key: int, index: int) -> np.uint64:
    z = np.uint64(key) + np.uint64(to_int64(index) + 1) * _SPLITMIX_INCREMENT
    z = (z ^ (z >> 30)) * _SPLITMIX_MULT_1
    z = (z ^ (z >> 27)) * _SPLITMIX_MULT_2
    return z ^ (z >> 31)


@jit_inline
def _sample_alias_table(alias_table: IntArray, bits: np.uint64) -> int:
    column = ((bits >> 32) * np.uint64(alias_table.shape[1])) >> 32
    is_primary = 1 if to_int64(bits & _MASK_32) < alias_table[0, column] else 0
    alias: int = alias_table[1, column]
    return alias + is_primary * (to_int64(column) - alias)  # a branch would be mispredicted


@jit
@interpretable()
def derive_key(key: int, stream_id: int) -> int:
    """Return a key whose draws are independent of those of `key`, and of other stream ids."""
    return to_int64(get_random_bits(key, -2 - stream_id) >> np.uint64(1))


@jit
@interpretable(lambda key, start, length: 5 * length)
def draw_uniforms(key: int, start: int, length: int) -> FloatArray:
    """Draw `length` numbers in the open interval (0, 1), from the index `start`."""
    out = np.empty(length)
    for i in range(length):
        out[i] = (to_int64(get_random_bits(key, start + i) >> np.uint64(12)) + 0.5) / 2.0**52
    return out


@jit
@interpretable()
def build_alias_table(probabilities: FloatArray) -> IntArray:
    """Build Walker's alias table: row 0 has 32-bit acceptance thresholds, and row 1 the aliases."""
    n_sizes = len(probabilities)
    mass = probabilities.copy()
    table = np.empty((2, n_sizes), np.int64)
    # Two stacks in one array: columns with mass below 1 at the front, and the others at the back.
    stack = np.empty(n_sizes, np.int64)
    n_small = 0
    large_start = n_sizes
    for size in range(n_sizes):
        mass[size] *= n_sizes
        table[0, size] = 1 << 32
        table[1, size] = size
        if mass[size] < 1:
            stack[n_small] = size
            n_small += 1
        else:
            large_start -= 1
            stack[large_start] = size
    while n_small and large_start < n_sizes:
        small = stack[n_small - 1]
        large = stack[large_start]
        table[0, small] = to_int64(mass[small] * 2.0**32)
        table[1, small] = large
        mass[large] -= 1 - mass[small]
        if mass[large] < 1:
            stack[n_small - 1] = large
            large_start += 1
        else:
            n_small -= 1
    return table


@jit
@interpretable(lambda alias_table, key, start, length: 10 * length)
def draw_items(alias_table: IntArray, key: int, start: int, length: int) -> IndexArray:
    """Draw `length` independent size indices, from the index `start`."""
    out = np.empty(length, np.int32)
    for i in range(length):
        out[i] = _sample_alias_table(alias_table, get_random_bits(key, start + i))
    return out


@jit
@interpretable(lambda alias_table, keys, length, env_indices, out: 10 * length * len(env_indices))
def draw_item_batch(
    alias_table: IntArray, keys: IntArray, length: int, env_indices: IntArray, out: Array
) -> IntArray:
    """Draw one episode per key into `out[env_indices]`, and return the counts by size."""
    counts = np.zeros((len(env_indices), alias_table.shape[1]), np.int64)
    for episode in range(len(env_indices)):
        items = out[env_indices[episode]]
        key = keys[episode]
        for i in range(length):
            items[i] = _sample_alias_table(alias_table, get_random_bits(key, i))
        for i in range(length):
            counts[episode, to_uint32(items[i])] += 1
    return counts


@jit
@interpretable()
def accumulate_counts(items: IndexArray, counts: IntArray) -> None:
    for item in items:
        counts[to_uint32(item)] += 1


@jit
@interpretable()
def shuffle_items(items: IndexArray, key: int) -> IndexArray:
    """Return a Fisher-Yates shuffle of a copy of `items`."""
    out = items.copy()
    for i in range(1, len(out)):
        j = get_random_bits(key, i) % np.uint64(i + 1)
        out[i], out[j] = out[j], out[i]
    return out


def make_generator(key: int) -> np.random.Generator:
    """Return the equivalent of `np.random.default_rng(key)`, in about half the time.

    With `default_rng`, a vector environment takes a quarter more CPU time against an `Adversary`.
    """
    return np.random.Generator(np.random.PCG64(_LazySeedSequence(key)))


# The constants of `SeedSequence`'s hash. NumPy guarantees that its results never change.
_POOL_SIZE = 4
_INIT_A, _MULT_A = np.uint64(0x43B0D7E5), np.uint64(0x931E8875)
_INIT_B, _MULT_B = np.uint64(0x8B51F9DD), np.uint64(0x58F38DED)
_MIX_MULT_L, _MIX_MULT_R = np.uint64(0xCA01F9DD), np.uint64(0x4973F715)
_XSHIFT, _WORD_BITS = np.uint64(16), np.uint64(32)


class _LazySeedSequence(ISpawnableSeedSequence):
    """A `SeedSequence(key)` that is created only if more than PCG64's initial state is needed."""

    def __init__(self, key: int) -> None:
        self._key = key
        self._sequence: SeedSequence | None = None

    def _get_sequence(self) -> SeedSequence:
        self._sequence = self._sequence or SeedSequence(self._key)
        return self._sequence

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        if n_words == _POOL_SIZE and dtype is np.uint64:
            return _generate_initial_state(self._key)
        return self._get_sequence().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._get_sequence().spawn(n_children)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._get_sequence(), name)

    def __reduce__(self) -> Any:
        """Pickle as a `SeedSequence`, so that no stored file names this class."""
        return self._get_sequence().__reduce__()


@jit_inline
def _hashmix(word: np.uint64, constant: np.uint64, mult: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the hash of `word`, and the next constant."""
    next_constant = constant * mult & _MASK_32
    mixed = (word ^ constant) * next_constant & _MASK_32
    return mixed ^ mixed >> _XSHIFT, next_constant


@jit
@interpretable(lambda key: 200)
def _generate_initial_state(key: int) -> Array:
    """Return `SeedSequence(key).generate_state(4, np.uint64)`."""
    pool, state = np.zeros(_POOL_SIZE, np.uint64), np.zeros(_POOL_SIZE, np.uint64)
    pool[0], pool[1] = np.uint64(key) & _MASK_32, np.uint64(key) >> _WORD_BITS
    constant = _INIT_A
    for index in range(_POOL_SIZE):
        pool[index], constant = _hashmix(pool[index], constant, _MULT_A)
    for source in range(_POOL_SIZE):
        for target in range(_POOL_SIZE):
            if target != source:
                hashed, constant = _hashmix(pool[source], constant, _MULT_A)
                mixed = _MIX_MULT_L * pool[target] - _MIX_MULT_R * hashed & _MASK_32
                pool[target] = mixed ^ mixed >> _XSHIFT
    constant = _INIT_B
    for index in range(2 * _POOL_SIZE):
        word, constant = _hashmix(pool[index % _POOL_SIZE], constant, _MULT_B)
        state[index // 2] |= word << _WORD_BITS * np.uint64(index % 2)
    return state
