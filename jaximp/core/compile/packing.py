"""Concatenating small arrays into one buffer for each dtype.

Passing one more argument to compiled code costs more than a step of the integrator.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

# An array with more elements than this is passed separately, to avoid a copy.
_LARGEST = 4096


class _Slot(NamedTuple):
    """The buffer (`packet`) that holds an array, and the array's slice of it. `span` is None for an
    array that is passed separately."""

    packet: int
    span: slice | None
    shape: tuple[int, ...]


class Packing:
    """The layout for arrays of these shapes and types."""

    def __init__(self, like: Sequence[tuple[tuple[int, ...], Any]]):
        self.slots: list[_Slot] = []
        self.members: list[list[int]] = []
        self.dtypes: list[Any] = []
        shared: dict[Any, tuple[int, int]] = {}
        for i, (shape, dtype) in enumerate(like):
            size = math.prod(shape)
            alone = size > _LARGEST or not isinstance(dtype, np.dtype)
            if alone or dtype not in shared:
                self.members.append([])
                self.dtypes.append(dtype)
            last = len(self.members) - 1
            packet, start = (last, 0) if alone else shared.get(dtype, (last, 0))
            if not alone:
                shared[dtype] = packet, start + size
            self.members[packet].append(i)
            self.slots.append(_Slot(packet, None if alone else slice(start, start + size), shape))

    def pack(self, arrays: Sequence[Any], xp: ModuleType) -> list[Any]:
        packets = []
        for members, dtype in zip(self.members, self.dtypes):
            if self.slots[members[0]].span is None:
                packets.append(arrays[members[0]])
            else:
                packets.append(
                    xp.concatenate([xp.asarray(arrays[i], dtype).ravel() for i in members])
                )
        return packets

    def unpack(self, packets: Sequence[Any]) -> list[Any]:
        return [
            packets[packet] if span is None else packets[packet][span].reshape(shape)
            for packet, span, shape in self.slots
        ]
