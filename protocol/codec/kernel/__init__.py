"""The byte-by-byte work: in C where the extension is built, else in its Python twin."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import _native as _chosen
else:
    try:
        _chosen = import_module("._native", __name__)
    except ImportError:
        _chosen = import_module(".twin", __name__)

NAME = "python" if _chosen.__name__.endswith("twin") else "c"
SCAN = _chosen.scan_method()

scan = _chosen.scan
match = _chosen.match
measure = _chosen.measure
patch = _chosen.patch
index_put = _chosen.index_put
index_get = _chosen.index_get
