"""Basis sets: names, files, ECPs, RI sets, the environment, shells, and the PySCF molecule."""

from typing import Annotated, Literal

from pydantic import Field

from ..runtime.models import AnyCase, Validated, setting

BasisChoice = str | dict[str, str]
"""A name or a file; or one per element, with the key "default" for the rest."""
Count = Annotated[int, Field(ge=0)]


class SystemSettings(Validated):
    """What turns a structure into a `System`."""

    basis: BasisChoice = setting(
        "def2-TZVPP", "A name, a file, or one per element: O=def2-TZVP,default=def2-SVP.", "NAME"
    )
    ri_basis: BasisChoice | None = setting(None, "Likewise, or auto to generate one. Default: the basis's own.", "NAME")
    ri_diffuse_scale: float = setting(
        1.0, "Raise each l's most diffuse RI exponent by this factor, for sparsity.", ge=1.0, le=4.0
    )
    charge: int | None = setting(None, "Default: the file's, or 0.")
    spin: Count | None = setting(None, "Unpaired electrons. Default: the file's, or the lowest state's.")
    solvent: str | None = setting(
        None, "A continuum: water, toluene and so on, or a dielectric constant and a refractive index.", "NAME|EPS,N"
    )
    point_charges: str | tuple[tuple[float, float, float, float], ...] | None = setting(
        None, "Fixed charges, as rows of q x y z in e and Å.", "FILE", description="give a file, or rows of q, x, y, z"
    )
    relativity: Annotated[Literal["none", "x2c"] | None, AnyCase] = setting(
        None, "Spin-free X2C in the mean field. Default: what the basis is made for.", "none|x2c"
    )
