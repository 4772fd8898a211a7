"""Build the compiled kernel. If that fails, the package installs all the same and uses NumPy."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

KERNEL = Extension(
    "subsampled_ols.design._kernel",
    sources=["subsampled_ols/design/c/module.c"],
    depends=sorted(glob("subsampled_ols/design/c/*.h")),
    extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-math-errno"],
    libraries=["m"],
    py_limited_api=True,
    optional=True,
)

SHORT_TEXT = Extension(
    "subsampled_ols.sources._short_text",
    sources=["subsampled_ols/sources/c/short_text.c"],
    extra_compile_args=["-O3"],
    py_limited_api=True,
    optional=True,
)

if sysconfig.get_config_var("Py_GIL_DISABLED"):  # such a Python has no stable ABI
    setup()
else:
    setup(ext_modules=[KERNEL, SHORT_TEXT], options={"bdist_wheel": {"py_limited_api": "cp311"}})
