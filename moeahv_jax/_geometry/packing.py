"""Several small numbers in a 32-bit word, so that one look-up or store moves them all."""

from collections.abc import Sequence

from moeahv_jax._util.arrays import Array, xp


class Packing:
    """The places of some numbers, none of which is negative or above its `largest`."""

    def __init__(self, largest: Sequence[int]) -> None:
        self._fields, word, shift = [], 0, 0
        for bits in (value.bit_length() for value in largest):
            if shift + bits > 32:
                word, shift = word + 1, 0
            self._fields.append((word, shift % 32, (1 << bits) - 1))
            shift += bits
        self.words = word + 1

    def pack(self, numbers: Sequence[Array]) -> list[Array]:
        words: dict[int, Array] = {}
        for number, (word, shift, _) in zip(numbers, self._fields, strict=True):
            moved = number.astype(xp.uint32) << shift
            words[word] = words[word] | moved if word in words else moved
        return list(words.values())

    def unpack(self, words: Sequence[Array]) -> list[Array]:
        return [(words[k] >> shift & mask).astype(xp.int32) for k, shift, mask in self._fields]
