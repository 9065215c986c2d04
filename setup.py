"""What pyproject.toml cannot say: the C kernel, and the folders that install under `sendonce`."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

FOLDERS = ["protocol", "cache", "proxy"]
PACKAGES = find_packages(include=[pattern for top in FOLDERS for pattern in (top, f"{top}.*")])
KERNEL = Path("protocol/codec/kernel")

setup(
    packages=[f"sendonce.{package}" for package in PACKAGES],
    package_dir={f"sendonce.{top}": top for top in FOLDERS},
    package_data={"": ["py.typed", "*.pyi", "*.html", "*.css", "*.js"]},
    include_package_data=False,
    ext_modules=[
        Extension(
            "sendonce.protocol.codec.kernel._native",
            sources=sorted(map(str, KERNEL.rglob("*.c"))),
            depends=sorted(map(str, KERNEL.rglob("*.h"))),
            define_macros=[("Py_LIMITED_API", "0x030F0000")],
            extra_compile_args=["-O3", "-std=gnu11", "-fvisibility=hidden", "-Wall", "-Wextra"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp315"}},
)
