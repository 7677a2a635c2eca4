"""Builds each C file once per instruction set; the choice is made at run time."""

import platform

from setuptools import Extension, setup

ENGINE = "aiida_lowgw/engine"
SOURCES = {
    "integrals": ("kernel.c", "boys.h", "lanes.h", "values.h", "points.h", "half.h"),
    "self_energy": ("contour.c",),
}
BUILDS: dict[str, list[str]] = {"generic": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]

setup(
    ext_modules=[
        Extension(
            f"aiida_lowgw.engine.{folder}._kernel_{name}",
            sources=[f"{ENGINE}/{folder}/{source}"],
            depends=[f"{ENGINE}/{folder}/{header}" for header in headers],
            libraries=["m"],
            extra_compile_args=["-O3", "-std=gnu11", "-g0", "-fno-math-errno", *flags],
        )
        for folder, (source, *headers) in SOURCES.items()
        for name, flags in BUILDS.items()
    ],
    options={"build_ext": {"parallel": 1}},  # the builds share one object file
)
