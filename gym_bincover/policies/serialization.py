"""Encode an actor's state as JSON data, and validate it when it is decoded.

Compiled kernels use these values as unchecked indices, so every decoder takes the expected length
and range, and raises `InputError` with the field's `name`.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation
from gym_bincover.utils.formatting import compute_short_hash

MAX_COUNT = 2**62
_FLOAT_DTYPE, _INTEGER_DTYPE = "<f8", "<i8"


def compute_fingerprint(constants: list[Any]) -> str:
    return compute_short_hash(json.dumps(constants))


def decode_integer(value: Any, name: str, minimum: int = 0, maximum: int = MAX_COUNT) -> int:
    if type(value) is not int or not minimum <= value <= maximum:
        raise InputError(
            f"{name} must be an integer from {minimum} to {maximum}, not {format_value(value)}"
        )
    return value


def decode_integers(
    values: Any, name: str, length: int, minimum: int = 0, maximum: Array | int = MAX_COUNT
) -> IntArray:
    """Decode a list of `length` integers. `maximum` is one bound, or one for each element."""
    check_length(values, name, length)
    bounds = zip(values, np.broadcast_to(maximum, length).tolist(), strict=True)
    integers = [decode_integer(value, name, minimum, bound) for value, bound in bounds]
    return np.array(integers, np.int64)


def check_length(values: Any, name: str, length: int) -> None:
    if not isinstance(values, list | tuple) or len(values) != length:
        raise InputError(f"{name} must be a list of length {length}, not {format_value(values)}")


def decode_boolean(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {format_value(value)}")
    return value


def encode_floats(values: FloatArray) -> str:
    """Return little-endian float64 in base64, which is exact and far faster than decimal text."""
    return base64.b64encode(values.astype(_FLOAT_DTYPE).tobytes()).decode()


def decode_floats(
    text: Any, name: str, length: int, minimum: float = 0, maximum: float = MAX_COUNT
) -> FloatArray:
    try:
        values = np.frombuffer(base64.b64decode(text, validate=True), _FLOAT_DTYPE)
    except TypeError, ValueError:
        raise InputError(
            f"{name} must be float64 values in base64, not {format_value(text)}"
        ) from None
    if len(values) != length or not ((values >= minimum) & (values <= maximum)).all():
        raise InputError(
            f"{name} must have {length} values from {minimum:g} to {maximum:g}, not "
            f"{format_value(values.tolist())}"
        )
    return values.astype(np.float64)


def decode_probabilities(text: Any, name: str, length: int) -> FloatArray:
    values = decode_floats(text, name, length)
    if not np.isclose(total := values.sum(), 1):
        raise InputError(f"{name} must sum to 1, not {total:g}")
    return values


def encode_sparse(counts: Array) -> dict[str, int]:
    """Return the nonzero elements by index."""
    indices = np.flatnonzero(counts)
    return dict(zip(map(str, indices.tolist()), counts[indices].tolist(), strict=True))


def decode_sparse(data: Any, name: str, length: int, min_index: int = 0) -> IntArray:
    if not isinstance(data, Mapping):
        raise InputError(f"{name} must map indices to counts, not {format_value(data)}")
    counts = np.zeros(length, np.int64)
    for key, count in data.items():
        index = int(key) if str(key).isdecimal() else key
        index = decode_integer(index, f"an index of {name}", min_index, length - 1)
        counts[index] = decode_integer(count, name, maximum=MAX_COUNT // length)
    return counts


def encode_count_rows(rows: IntArray) -> str:
    """Return rows of cumulative counts as their differences: int64, compressed, in base64."""
    differences = np.diff(rows, axis=0, prepend=0).astype(_INTEGER_DTYPE)
    return base64.b64encode(zlib.compress(differences.tobytes())).decode()


def decode_count_rows(text: Any, name: str, width: int, max_row_count: int) -> IntArray:
    try:
        decompressor = zlib.decompressobj()
        compressed = base64.b64decode(text, validate=True)
        content = decompressor.decompress(compressed, 8 * width * max_row_count + 1)
        differences = np.frombuffer(content, _INTEGER_DTYPE).reshape(-1, width)
    except TypeError, ValueError, zlib.error:
        raise InputError(
            f"{name} must be compressed rows in base64, not {format_value(text)}"
        ) from None
    if not (decompressor.eof and len(differences)) or (differences < 0).any():
        raise InputError(f"{name} must have 1 to {max_row_count} complete rows of counts")
    return differences.cumsum(axis=0, dtype=np.int64)


def encode_array(array: Array) -> str:
    """Return the elements of an array of any dtype: little-endian, compressed, in base64."""
    content = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return base64.b64encode(zlib.compress(content, level=1)).decode()


def restore_array(array: Array, text: Any, name: str) -> None:
    """Overwrite `array` with a result of `encode_array`. Any values are accepted."""
    try:
        compressed = base64.b64decode(text, validate=True)
        content = zlib.decompressobj().decompress(compressed, array.nbytes + 1)
        array[...] = np.frombuffer(content, array.dtype.newbyteorder("<")).reshape(array.shape)
    except TypeError, ValueError, zlib.error:
        raise InputError(
            f"{name} must be {array.size} compressed {array.dtype} values in base64, not "
            f"{format_value(text)}"
        ) from None


def encode_prediction(obs: Observation) -> str | None:
    return encode_floats(obs["prediction"]) if "prediction" in obs else None


def encode_rng(rng: np.random.Generator) -> str:
    """Return a PCG64 state as text, since other JSON parsers round its 128-bit integers."""
    state = rng.bit_generator.state
    fields = (state["state"]["state"], state["state"]["inc"], state["has_uint32"])
    return " ".join(f"{field:x}" for field in (*fields, state["uinteger"]))


def restore_rng(rng: np.random.Generator, text: Any) -> None:
    try:
        state, increment, has_uint32, uinteger = (int(field, 16) for field in text.split())
        rng.bit_generator.state = {
            "bit_generator": "PCG64",
            "state": {"state": state, "inc": increment},
            "has_uint32": has_uint32,
            "uinteger": uinteger,
        }
    except AttributeError, OverflowError, ValueError:
        raise InputError(f"rng must be a PCG64 state, not {format_value(text)}") from None


def encode_bins(simulator: StreamSimulator) -> dict[str, Any]:
    """Return the open bins, the item counts and the state of any shield."""
    state = simulator.state
    data: dict[str, Any] = {
        "open_bins": encode_sparse(state.open_bins[0]),
        "seen": state.seen[0].tolist(),
        **{name: int(state.progress[name][0]) for name in ("item", "covered")},
    }
    if state.bin_value:
        data |= {
            "room": int(state.rule_state["shield_balance"][0]),
            "cost": int(state.rule_state["cost"][0]),
        }
    if simulator.expert.counters["bin_value"][0]:
        data["expert_open_bins"] = encode_sparse(simulator.expert.open_bins[0])
        data["expert_covered"] = int(simulator.expert.counters["covered"][0])
    return data


def restore_bins(simulator: StreamSimulator, data: Mapping[str, Any]) -> None:
    state = simulator.state
    size_count, level_count = state.next_level.shape
    seen = decode_integers(data["seen"], "seen", size_count, maximum=MAX_COUNT // size_count)
    placed = int(seen.sum())
    open_bins = decode_sparse(data["open_bins"], "open_bins", level_count, min_index=1)
    simulator.set_counts(open_bins, seen)
    state.progress["placed"] = placed
    state.progress["item"] = decode_integer(data["item"], "item", maximum=size_count - 1)
    state.progress["covered"] = decode_integer(data["covered"], "covered", maximum=placed)
    if state.bin_value:
        state.rule_state["shield_balance"] = decode_integer(data["room"], "room", -MAX_COUNT)
        state.rule_state["cost"] = decode_integer(data["cost"], "cost")
    counters = simulator.expert.counters
    if counters["bin_value"][0]:
        name = "expert_open_bins"
        simulator.expert.open_bins[0] = decode_sparse(data[name], name, level_count, min_index=1)
        counters["covered"] = decode_integer(data["expert_covered"], "expert_covered", 0, placed)
        counters["placed"] = placed
