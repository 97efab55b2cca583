"""Builds the compiled core. Everything else is in pyproject.toml."""

import compileall
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# The core stands outside the package: in a checkout's root the source folder shadows the
# installed package, and would hide an extension that lived inside it.
extensions = [
    Extension(
        name,
        [f"core/{name}.pyx"],
        depends=sorted(str(path) for path in Path("core").rglob("*.pxi")),
        language="c++",
        # Without fused multiply-adds, every processor rounds alike.
        extra_compile_args=["-O3", "-g0", "-ffp-contract=off"],
    )
    for name in ("_mpigossip", "_mpigossip_links")
]

# That source folder needs bytecode as well. Where Python may not write its own, each of 30 ranks
# would compile every module again at every launch.
compileall.compile_dir("mpigossip", quiet=2)

setup(ext_modules=cythonize(extensions))
