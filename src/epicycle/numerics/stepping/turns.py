"""How particles take turns in the kernels of `jumps` and `many_jumps`, so that one call carries many of them.

A kernel works on one `state`: the compartments, then a particle's own values as compartments that no flow touches,
and then nowhere. It draws from one NumPy generator. Each particle has its own stream, which is put into that generator
for its turn. To hand a kernel a generator for each would cost more than most turns do.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence

import numba
import numpy as np
from numba.extending import register_jitable

from epicycle.arrays import Array

DONE, BAD_RATE, BLOWN_UP, PAUSED = 0, 1, 2, 3
"""How a call ends. After a pause, the next call goes on from the same particle, cell and time."""
Outcome = tuple[int, int, int, int, float, float]
"""That status, a flow at fault, the particle, cell and time reached, and the work in events."""
NOT_BEGUN = -1
"""In place of a cell, for a particle whose turn has yet to begin."""
NOWHERE = 1e300
"""The size of the extra compartment that births come from and deaths go to, which must never run out."""

_WORDS = 4
"""A stream of PCG64 is a state and an odd increment, of 128 bits each."""

inner = register_jitable(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""No counting of references, which would cost more than an event, and no wrappers, which take time to compile."""


class _OwnGenerator(threading.local):
    """Each thread has one. `words` is the very memory that holds its stream."""

    def __init__(self) -> None:
        bits = np.random.PCG64(0)
        self.random = np.random.Generator(bits)
        # NumPy's struct begins with a pointer to the words.
        pointer = ctypes.POINTER(ctypes.c_uint64).from_address(bits.ctypes.state_address)
        self.words = np.ctypeslib.as_array(pointer, (_WORDS,))
        stream = bits.state["state"]
        halves = [*divmod(stream["state"], 2**64), *divmod(stream["inc"], 2**64)]
        assert sorted(self.words.tolist()) == sorted(halves), "NumPy has changed how PCG64 keeps its state"


generator = _OwnGenerator()

TYPES = {
    # The thread's `generator`.
    "random": numba.typeof(generator.random),
    "words": numba.uint64[::1],
    # A row for each particle. The first `size` of its values are the compartments.
    "values": numba.float64[:, ::1],
    "streams": numba.uint64[:, ::1],
    "size": numba.int64,
    # Rows of (flow, column), which say where events are counted, in a record with the axes (particle, row, column).
    "tallied": numba.int64[:, ::1],
    "record": numba.float64[:, :, ::1],
    # Cell k ends at edges[k + 1], has the bounds table[k] on the seasonal inputs, and is reported in row rows[k].
    "edges": numba.float64[::1],
    "table": numba.float64[:, ::1],
    "rows": numba.int64[::1],
    "leaping": numba.boolean,
    # The turns go on up to the particle `last`, which has none, from the time `t` in a `cell` of that of `particle`.
    "last": numba.int64,
    "particle": numba.int64,
    "cell": numba.int64,
    "t": numba.float64,
}
"""The arguments that both kernels end with."""


def random_streams(seed: np.random.SeedSequence, count: int) -> Array:
    """With a random state and increment for each, as NumPy itself seeds them."""
    streams = np.random.PCG64(seed).random_raw((count, _WORDS))
    # Which half of the increment is the lower depends on the machine.
    streams[:, _WORDS // 2 :] |= np.uint64(1)
    return streams


def numbered_streams(seed: Sequence[int], count: int) -> Array:
    """Stream k is that of `default_rng([*seed, k])`. These take a thousand times as long to make."""
    streams = np.empty((count, _WORDS), dtype=np.uint64)
    for k in range(count):
        generator.random.bit_generator.state = np.random.PCG64([*seed, k]).state
        streams[k] = generator.words
    return streams


@inner
def begin_turn(particle: int, values: Array, streams: Array, size: int, own: int, state: Array, words: Array) -> None:
    """Of the particle's `values`, the first `size` are its compartments, and the last `own` are its own values."""
    for i in range(size):
        state[i] = values[particle, i]
    for i in range(own):
        state[size + i] = values[particle, values.shape[1] - own + i]
    for i in range(_WORDS):
        words[i] = streams[particle, i]


@inner
def report(particle: int, row: int, state: Array, size: int, counts: Array, tallied: Array, record: Array) -> None:
    """Put the state in a row of the `record`, and move the `counts` of the flows to its tallies there."""
    for i in range(size):
        record[particle, row, i] = state[i]
    for pair in range(len(tallied)):
        record[particle, row, tallied[pair, 1]] += counts[tallied[pair, 0]]
    for flow in range(len(counts)):
        counts[flow] = 0.0


@inner
def end_turn(particle: int, values: Array, streams: Array, size: int, state: Array, words: Array) -> None:
    for i in range(size):
        values[particle, i] = state[i]
    for i in range(_WORDS):
        streams[particle, i] = words[i]
