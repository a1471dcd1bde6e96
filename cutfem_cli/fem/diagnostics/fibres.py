"""What can go wrong with fibres: vectors of arbitrary signs, and no diffusion across them."""

import numpy as np

from ...config.specs import Equation, Tensor, entries_of
from ...formulas.graph import variables
from ...runtime.errors import quoted
from ..forms.data import SurfaceData
from ..forms.nodes import Nodes
from ..forms.terms import ElementValues
from ..operators.coefficients import Coefficients
from ..spaces.space import Space

_MANY = 0.03  # of the elements. A smooth field turns sharply only at a few points
_SHARP = 0.5  # the cosine of a turn within one element
_NO_DIFFUSION = 1e-7  # of the diffusion along the fibres: less across them counts as none


def flipping_fibres(equation: Equation, space: Space, data: SurfaceData) -> list[str]:
    """Fields are interpolated one by one, so between opposite vectors the direction is lost."""
    diffusions = [
        each for name in equation.species for each in equation.diffusions_of(name).values()
    ]
    warnings = []
    for given in [equation.diffusion, *diffusions]:
        direction = [each.expr for each in given.along] if isinstance(given, Tensor) else []
        used = variables(*direction)
        if not used & set(data.fields) or used & set(equation.species):
            continue
        vectors = Nodes(space, data).function(direction)(np.empty(0), 0.0)
        vectors /= np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
        first, *_, last = space.unknowns.elements.unknowns.T
        cosines = (vectors[:, first] * vectors[:, last]).sum(axis=0)
        if np.mean((cosines < _SHARP) & (cosines != 0)) > _MANY:
            warnings.append(
                f"the fibres {quoted(given.text)} turn sharply within many cells. If their vectors "
                "have arbitrary signs, interpolation spoils them: give the tensor's entries as "
                "fields instead. Otherwise use more cells."
            )
    return warnings


def check_mixes_fibres(equation: Equation, name: str, coefficients: Coefficients) -> None:
    """Refuse a steady state that only the grid's error across the fibres would decide."""
    species = equation.species[name]
    diffusion = coefficients.diffusion
    formulas = [species.rate.expr, *entries_of(species.diffusion)]
    formulas += [each.expr for each in species.flux.values()]
    has_other_say = variables(*formulas) & set(equation.species) or species.cross_diffusion
    if has_other_say or coefficients.convection or not coefficients.conserving.all():
        return
    strongest = diffusion.local_strongest if diffusion.is_tensor else None
    if (
        isinstance(strongest, ElementValues)
        and abs(diffusion.mean) < _NO_DIFFUSION * strongest.values.mean()
    ):
        raise species.diffusion.place.error(
            f"{name} does not diffuse across the fibres, so each fibre may have a steady state of "
            "its own, and the grid cannot keep them apart. Give 'across' a small value."
        )
