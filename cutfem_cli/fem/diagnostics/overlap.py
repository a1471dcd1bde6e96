"""Say where the surface lies beside the data of a field, which then only has stand-ins there."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...geometry.grid import in_space
from ...runtime.errors import percent, point_text
from ..spaces.quadrature import Batch
from ..spaces.space import Space

_SAMPLED_ELEMENTS = 2000
_NOTABLE = 0.02  # of the area
_SLACK = 0.25  # cells by which Γ_h may miss the data, as it only approximates a level set


def overlap_warnings(space: Space, fields: Mapping[str, Any]) -> list[str]:
    """The `fields` are those of `geometry.shapes.fields`."""
    if not fields:
        return []
    count = min(space.element_count, _SAMPLED_ELEMENTS)
    chosen = np.random.default_rng(0).choice(space.element_count, count, replace=False)
    points = Batch(space, np.sort(chosen)).in_domain(1)
    slack = _SLACK * space.grid.spacing if space.mesh.is_level_set else 0.0
    corners = in_space(np.transpose(list(itertools.product(*space.grid.box))))
    warnings = []
    for key, field in fields.items():
        name, _, frame = key.partition(", frame ")
        if frame not in ("", "0"):  # those of a film all lie alike
            continue
        missed = field.misses(points.xyz, slack)
        share = points.weights[missed].sum() / max(points.weights.sum(), 1e-300)
        if share > _NOTABLE:
            warnings.append(
                f"the field '{name}' barely overlaps the surface: about {percent(share)} of that, "
                f"as at {point_text(points.xyz[:, missed.argmax()])}, lies beside the data in "
                f"{field.spec.name}, and takes the nearest values. Check that both have the same "
                "coordinates and units."
            )
        elif field.fills_the_box and field.misses(corners, space.grid.spacing).any():
            warnings.append(
                f"the outside ends at the grid's box, which reaches beyond {field.spec.name}. "
                f"There the field '{name}' has the values of the image's edge. Give 'grid.box' to "
                "end the outside sooner."
            )
    return warnings
