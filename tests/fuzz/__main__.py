"""One target under atheris. `run` starts this: python -m tests.fuzz TARGET KERNEL [FLAG ...]"""

import sys

import atheris

from .sanitized import load_kernel

target, kernel_path, *flags = sys.argv[1:]
sanitized = load_kernel(kernel_path)

with atheris.instrument_imports(include=["sendonce"]):
    from sendonce.protocol.codec import kernel

    from . import targets

assert kernel.rebuild is sanitized.rebuild
atheris.Setup([sys.argv[0], *flags], getattr(targets, target))
atheris.Fuzz()
