"""One target under atheris. `run` starts this: python -m tests.fuzz TARGET KERNEL [FLAG ...]"""

import sys
from importlib.util import module_from_spec, spec_from_file_location

import atheris

NATIVE = "sendonce.protocol.codec.kernel._native"

target, kernel_path, *flags = sys.argv[1:]
# The sanitized build takes the place of the installed one.
spec = spec_from_file_location(NATIVE, kernel_path)
sys.modules[NATIVE] = sanitized = module_from_spec(spec)
spec.loader.exec_module(sanitized)

with atheris.instrument_imports(include=["sendonce"]):
    from sendonce.protocol.codec import kernel

    from . import targets

assert kernel.patch is sanitized.patch
atheris.Setup([sys.argv[0], *flags], getattr(targets, target))
atheris.Fuzz()
