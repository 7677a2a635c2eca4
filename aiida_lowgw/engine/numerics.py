"""Every approximation that a run can make beyond its basis sets, its metric and its grids.

`resolution.py` switches them on, and nothing else does. Each is audited by the stage that makes it: its `meta` has
`errors`, in eV and by the names below. docs/method.md tells how.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from .runtime.models import AnyCase, Validated, setting

ALLOWANCE = 0.02  # eV; a level on which the approximations together have more effect is flagged


def _approximation(off: Any, remedy: str = "--numerics exact", audited_with: str = "") -> Any:
    return Field(off, json_schema_extra={"remedy": remedy, "audited_with": audited_with})


class Numerics(Validated):
    """The defaults are those of `--numerics exact`."""

    exchange: Literal["exact", "fitted"] = "fitted"
    """Whether J and K come from four-centre integrals, or from the accurate fit, which counts as a basis set."""
    algorithm: Literal["dense", "sparse", "separable"] = "dense"
    low_poles: int = 0
    """So many of the lowest transitions give their poles of W exactly. It refines the continuation."""
    settled_orbitals: float = 0.0
    """The SCF diagonalises no more once its gradient per orbital is below this share of the gap. Its limit stays."""

    rough_scf: bool = _approximation(False)
    """Most cycles take a coarse grid and small fits, corrected now and then by the accurate potential."""
    anchored_exchange: bool = _approximation(False)
    """Those corrections take a hybrid's K from the small fit too, while the density stays near an accurate one."""
    iterative_fit: float = _approximation(0.0)
    """The fit of J has no dense factor, and is iterated until it misses this Coulomb norm."""
    local_exchange: float = _approximation(0.0)
    """Σx and K are fitted around localised orbitals, without the functions and products that count less than this."""
    ri_exchange: bool = _approximation(False, "--exchange fitted")
    """Σx comes from the RI basis, as in the paper, and a local functional's J from a smaller fit."""
    scf_slack: float = _approximation(0.0, "--grid-level 3")
    """The SCF stops at so many times the usual gradient."""
    filter: float = _approximation(0.0, "a lower --filter")
    """Blocks of (μν|P) that are estimated to be far below it are dropped."""
    green_filter: float = _approximation(0.0, "a lower --filter")
    """Blocks of χ⁰ are skipped where the product of the two G is below this share of its largest."""
    separable: float = _approximation(0.0, "a higher --separable-ratio")
    """The points per RI function of the separable form."""
    sketch: tuple[float, int] | None = _approximation(None, audited_with="separable")
    """Its fit takes random combinations of the products of orbitals: so many per point, and at least so many."""
    regions: int = _approximation(0, audited_with="separable")
    """Its RI functions are cut into about so many parts, which are fitted apart."""
    single_precision: float = _approximation(0.0)
    """Its large products are in single precision, if the minimax grid has at least this error."""
    subspace: float = _approximation(0.0, "a lower --subspace")
    """W lives in the eigenvectors of the static response above this threshold."""
    far_sum: int = _approximation(0, "a higher --separable-ratio")
    """Orbitals out of a level's reach are summed at a few imaginary times, if they make so many pairs (n, m)."""
    broadening: float = _approximation(0.0, "fewer --levels")
    """A loop broadens a fragmented level by so many times its own linewidth. No loop converges without that, so it
    stays with `exact`."""

    def switched_on(self) -> dict[str, Any]:
        """The setting of each approximation."""
        return {name: value for name, value in self.as_json().items() if value and name in self.declared()}

    def record(self, errors: Mapping[str, float]) -> dict[str, Audit]:
        """Of those that were made, and so have an error."""
        audited = {name: self.declared()[name]["audited_with"] or name for name in self.switched_on()}
        return {
            name: Audit(setting=value, error=errors[audited[name]])
            for name, value in self.switched_on().items()
            if audited[name] in errors
        }


class Audit(BaseModel):
    setting: Any
    error: float
    """The largest of any level or excitation, in eV."""


class NumericsSettings(Validated):
    """What users can say about the approximations. Stages see only the `Numerics` that come of it."""

    numerics: Annotated[Literal["default", "exact"] | dict[str, Any], AnyCase] = setting(
        "default",
        "exact makes no approximation beyond the basis sets, the metric and the grids.",
        "default|exact",
        description="give default or exact",
    )
    """Tests give some fields of `Numerics`, which replace those of the default."""
    algorithm: Annotated[Literal["auto", "tensor", "dense", "sparse", "separable"], AnyCase] = setting(
        "auto",
        "How χ⁰ and Σ are contracted: dense, sparse or separable; auto (the default) takes the cheapest, "
        "and tensor the cheaper of the first two.",
        "NAME",
    )
    separable_ratio: float = setting(
        2.0,
        "The separable algorithm's points per RI function. Default: 2.",
        ge=1,
        le=8,
        description="give 1 to 8 points per RI function",
    )
    subspace: float | None = setting(
        None,
        "Keep W where the static response is above T; 0 keeps all. "
        "Default: 0.001 from 800 RI functions on, and 0.004 for a large system on a coarse grid.",
        "T",
        ge=0,
        le=0.1,
        description="give a threshold from 0 to 0.1, such as 0.001",
    )
    filter: float = setting(
        1e-6, "Blocks of integrals estimated to be smaller are dropped. Default: 1e-6.", gt=0, le=1e-3
    )
    exchange: Annotated[Literal["auto", "exact", "fitted", "ri"], AnyCase] = setting(
        "auto", "Σx from four-centre integrals, an accurate fit, or the paper's RI formula.", "auto|exact|fitted|ri"
    )

    @field_validator("subspace")
    @classmethod
    def _not_with_sparse(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value and info.data.get("algorithm") == "sparse":
            raise PydanticCustomError("conflict", "the sparse algorithm has no subspace. Give 0, or another algorithm")
        return value

    @property
    def overruled(self) -> list[str]:
        """A warning of the options that ask for an approximation, although `--numerics exact` makes none."""
        exact = 0, "exact", "fitted", "tensor", "dense", "sparse"
        options = [
            f"--{name.replace('_', '-')} {value}"
            for name, field in NumericsSettings.model_fields.items()
            if self.numerics == "exact" and (value := getattr(self, name)) not in (field.default, *exact)
        ]
        return [f"--numerics exact overrules {' and '.join(options)}."] * bool(options)
