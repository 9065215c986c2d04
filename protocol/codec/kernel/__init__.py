"""The byte-by-byte work: in C where the extension is built, else in its Python twin."""

from importlib import import_module
from typing import TYPE_CHECKING

from .twin.arena import Arena as Arena
from .twin.arena import News as News
from .twin.arena import Space as Space
from .twin.arena import unpacked as unpacked
from .twin.deflate.codes import BAD as BAD
from .twin.deflate.codes import ENDED as ENDED
from .twin.deflate.codes import FULL as FULL
from .twin.deflate.codes import NEEDS_MORE as NEEDS_MORE
from .twin.deflate.matcher import CHROMIUM as CHROMIUM
from .twin.deflate.matcher import GO as GO
from .twin.deflate.matcher import KLAUSPOST as KLAUSPOST
from .twin.deflate.matcher import LIBDEFLATE as LIBDEFLATE
from .twin.deflate.matcher import NO_MATCHES as NO_MATCHES
from .twin.deflate.matcher import ZLIB as ZLIB
from .twin.delta import pack_op as pack_op
from .twin.encode import MAX_NAMED as MAX_NAMED
from .twin.encode import MEMORY as MEMORY
from .twin.encode import NAME_COST as NAME_COST
from .twin.encode import Position as Position
from .twin.encode import Segment as Segment
from .twin.signatures import SIGNATURE_SIZE as SIGNATURE_SIZE
from .twin.signatures import Copy as Copy
from .twin.signatures import Signed as Signed

if TYPE_CHECKING:
    from . import twin as _chosen
else:
    try:
        _chosen = import_module("._native", __name__)
    except ImportError:
        _chosen = import_module(".twin", __name__)

NAME = "python" if _chosen.__name__.endswith("twin") else "c"
SCAN = _chosen.scan_method()

scan = _chosen.scan
mask = _chosen.mask
blank = _chosen.blank

new_arena = _chosen.new_arena
arena_counts = _chosen.arena_counts
get_block = _chosen.get_block
add_block = _chosen.add_block
remove_block = _chosen.remove_block
set_stored_at = _chosen.set_stored_at
lacking = _chosen.lacking
let_pass = _chosen.let_pass
take_sightings = _chosen.take_sightings
block_names = _chosen.block_names
put_hints = _chosen.put_hints
get_hints = _chosen.get_hints
successor = _chosen.successor
follow = _chosen.follow

cut = _chosen.cut
encode = _chosen.encode
survey = _chosen.survey
rebuild = _chosen.rebuild
keep = _chosen.keep

sign = _chosen.sign
find_signed = _chosen.find_signed

find_signature = _chosen.find_signature
inflate = _chosen.inflate
describe = _chosen.describe
redeflate = _chosen.redeflate
