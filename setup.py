"""Builds the integral kernel once per instruction set; the choice is made at run time."""

import platform

from setuptools import Extension, setup

FOLDER = "aiida_lowgw/engine/integrals"
BUILDS: dict[str, list[str]] = {"generic": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]

setup(
    ext_modules=[
        Extension(
            f"aiida_lowgw.engine.integrals._kernel_{name}",
            sources=[f"{FOLDER}/kernel.c"],
            depends=[f"{FOLDER}/boys.h", f"{FOLDER}/lanes.h"],
            libraries=["m"],
            extra_compile_args=["-O3", "-std=gnu11", "-g0", "-fno-math-errno", *flags],
        )
        for name, flags in BUILDS.items()
    ],
    options={"build_ext": {"parallel": 1}},  # the builds share one object file
)
