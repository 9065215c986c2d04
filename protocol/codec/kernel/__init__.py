"""The byte-by-byte work, in C.

`_native.pyi` lists the functions, and `values.py` says what they take and return. To learn how one
works, read its plain Python version in tests/reference_kernel/.
"""

from ._native import *  # noqa: F403
from .values import *  # noqa: F403
