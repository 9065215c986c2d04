"""The C kernel written again in plain Python, to be read and to be compared with.

It is the kernel's specification: each file explains the C file of the same name, and the tests in
tests/protocol/codec/ hold the two equal. It is hundreds of times slower, so no site runs on it.
"""

from .arena import (
    Arena,
    Space,
    add_block,
    arena_counts,
    block_names,
    get_block,
    lacking,
    let_pass,
    new_arena,
    remove_block,
    set_stored_at,
    take_sightings,
)
from .buffers import blank
from .cut import cut
from .deflate.describe import describe
from .deflate.inflate import find_signature, inflate
from .deflate.redeflate import redeflate
from .delta import match, measure, patch, rebase
from .encode import encode
from .hints import (
    follow,
    get_hints,
    put_hints,
    smallest_anchors,
    successor,
    successors,
    suggest_successors,
)
from .rebuild import keep, load, rebuild, survey
from .records import parse_records
from .scan import scan, scan_method
from .signatures import find_signed, sign
from .sources import guess_sources

__all__ = [
    "Arena",
    "Space",
    "add_block",
    "arena_counts",
    "blank",
    "block_names",
    "cut",
    "describe",
    "encode",
    "find_signature",
    "find_signed",
    "follow",
    "get_block",
    "get_hints",
    "guess_sources",
    "inflate",
    "keep",
    "lacking",
    "let_pass",
    "load",
    "match",
    "measure",
    "new_arena",
    "parse_records",
    "patch",
    "put_hints",
    "rebase",
    "rebuild",
    "redeflate",
    "remove_block",
    "scan",
    "scan_method",
    "set_stored_at",
    "sign",
    "smallest_anchors",
    "successor",
    "successors",
    "suggest_successors",
    "survey",
    "take_sightings",
]  # fmt: skip
