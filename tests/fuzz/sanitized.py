"""Puts a sanitized build of the kernel in the place of the installed one."""

import sys
from importlib.util import module_from_spec, spec_from_file_location

NATIVE = "sendonce.protocol.codec.kernel._native"


def load_kernel(path):
    spec = spec_from_file_location(NATIVE, path)
    sys.modules[NATIVE] = sanitized = module_from_spec(spec)
    spec.loader.exec_module(sanitized)
    return sanitized
