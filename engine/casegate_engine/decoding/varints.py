"""Parts of the kernels that read Kafka's batches and Avro, which write numbers in the same way."""

import numpy as np

from casegate_engine.values.arrays import Integers, inlined


@inlined
def read_varint(data: Integers, at: int, end: int) -> tuple[int, int]:
    """A zigzag varint, and the place after it. That is past `end` if it is cut short."""
    bits = shift = 0
    while at < end and shift < 64:
        byte = int(np.int64(data[at]))
        bits, shift, at = bits | (byte & 0x7F) << shift, shift + 7, at + 1
        if byte < 0x80:
            return (bits >> 1 & 2**63 - 1) ^ -(bits & 1), at
    return 0, end + 1


@inlined
def copy_bytes(source: Integers, start: int, target: Integers, at: int, size: int) -> int:
    """Return the place in `target` after them."""
    for step in range(size):
        target[np.uint64(at + step)] = source[np.uint64(start + step)]
    return at + size
