"""The header that zlib and its kin give a block. Most blocks' headers then need not be sent."""

from collections import Counter
from itertools import groupby

from .codes import (
    DISTANCES,
    END_OF_BLOCK,
    LENGTHS,
    LENGTHS_ORDER,
    REPEATS,
    Code,
    Token,
    Writer,
    symbol_for,
)

MOST_COUNTED = 65536
"""Tokens in a block with such a header."""


def write_usual_header(tokens: list[Token], final: bool, out: Writer) -> None:
    """Raises ValueError if a code would be too long."""
    matches = [it for it in tokens if it[0] > 1]
    first = Counter(byte for length, byte in tokens if length == 1)
    first.update([END_OF_BLOCK, *(257 + symbol_for(length, LENGTHS) for length, _ in matches)])
    literals = _code_lengths(first, 15)
    distances = _code_lengths(Counter(symbol_for(far, DISTANCES) for _, far in matches), 15)
    spelt = _spell(literals) + _spell(distances)
    small = _code_lengths(Counter(symbol for symbol, _ in spelt), 7).ljust(19, b"\0")
    given = bytes(small[symbol] for symbol in LENGTHS_ORDER).rstrip(b"\0").ljust(4, b"\0")
    out.put(final | 4, 3)
    out.put(len(literals) - 257, 5)
    out.put(len(distances) - 1, 5)
    out.put(len(given) - 4, 4)
    for length in given:
        out.put(length, 3)
    code = Code(small)
    for symbol, extra in spelt:
        code.write(out, symbol)
        out.put(extra, REPEATS.get(symbol, (0, 0))[1])


_Tree = tuple[tuple[int, int], list[int]]
"""Its weight and height, by which trees are ordered, and its symbols."""


def _code_lengths(counts: Counter[int], longest: int) -> bytes:
    """Huffman's, up to the last symbol that has one. The heap's order settles the ties."""
    heap: list[_Tree] = [((counts[symbol], 0), [symbol]) for symbol in sorted(counts)]
    used = max(counts, default=-1) + 1
    while len(heap) < 2:
        heap.append(((1, 0), [used if used < 3 else 0]))
        used += used < 3
    for place in reversed(range(len(heap) // 2)):
        _sink(heap, place)
    lengths = [0] * used
    while len(heap) > 1:
        ((weight, height), symbols), heap[0] = heap[0], heap[-1]
        heap.pop()
        _sink(heap, 0)
        (other_weight, other_height), others = heap[0]
        heap[0] = (weight + other_weight, max(height, other_height) + 1), symbols + others
        for symbol in heap[0][1]:
            lengths[symbol] += 1
        _sink(heap, 0)
    if max(lengths) > longest:
        raise ValueError("the description does not fit")
    return bytes(lengths)


def _sink(heap: list[_Tree], place: int) -> None:
    while (child := 2 * place + 1) < len(heap):
        child += child + 1 < len(heap) and heap[child + 1][0] <= heap[child][0]
        if heap[place][0] <= heap[child][0]:
            return
        heap[place], heap[child], place = heap[child], heap[place], child


def _spell(lengths: bytes) -> list[tuple[int, int]]:
    """As symbols with their extra bits: the longest repeats first, and then single lengths."""
    spelt = []
    for length, same in groupby(lengths):
        left = len(list(same))
        if length:
            spelt.append((length, 0))
            left -= 1
        while left >= 3:
            left -= (count := min(left, 6 if length else 138))
            symbol = 16 if length else 17 if count <= 10 else 18
            spelt.append((symbol, count - REPEATS[symbol][0]))
        spelt += [(length, 0)] * left
    return spelt
