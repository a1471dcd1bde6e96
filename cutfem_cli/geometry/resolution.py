"""Whether a grid resolves a surface, judged by how much the normal turns around each node."""

import math
from dataclasses import dataclass

import numpy as np

from cutfem_kernels.geometry import cut, lattice
from cutfem_kernels.jit import Array

from ..runtime import threads
from ..runtime.errors import point_text
from ..runtime.notices import Kind, Notice
from .mesh import ActiveMesh

_TURNED = math.cos(math.radians(40))
_MOST_TURNED = 0.08  # of the nodes. Creases alone give fewer
_OPPOSED = -0.8  # the cosine between the normals of two sheets that face each other


@dataclass(frozen=True)
class Resolution:
    turned_share: float
    """Of the nodes, those around which the normal turns by over 40°."""
    opposed_share: float
    """Those that have sheets on both sides."""
    worst_point: Array

    @classmethod
    def of(cls, mesh: ActiveMesh) -> "Resolution":
        first_normals = np.zeros((len(mesh.keys), 3), np.float32)
        cosines = np.full(len(mesh.keys), 2, np.float32)

        def compare(slab: threads.Span) -> None:
            part = slice(*slab)
            cut.normal_agreement(
                mesh.phi, mesh.tets[part], mesh.kinds[part], first_normals, cosines
            )

        threads.alternately(compare, mesh.slabs)
        worst = cosines.argmin()
        point = mesh.grid.points(lattice.unpack(mesh.keys[[worst]]))[: mesh.grid.dimension, 0]
        turned = np.count_nonzero(cosines < _TURNED)
        opposed = np.count_nonzero(cosines < _OPPOSED)
        return cls(turned / len(cosines), opposed / len(cosines), point)

    @property
    def too_coarse(self) -> bool:
        return self.turned_share > _MOST_TURNED

    def warnings(self, error_is_estimated: bool) -> list[str]:
        """An estimate of the error covers the curvature. It may not see sheets that stay fused."""
        found: list[str] = []
        worst = point_text(self.worst_point)
        if self.too_coarse and not error_is_estimated:
            found.append(
                Notice(
                    Kind.CURVATURE,
                    f"the grid is too coarse for the curvature: on {self.turned_share:.0%} of the "
                    f"surface it turns by over 40° within a cell, most near {worst}. "
                    "Use more cells.",
                )
            )
        if self.opposed_share:
            found.append(
                f"on {100 * self.opposed_share:.2g}% of the surface, as near {worst}, two sheets "
                "or the sides of a thin part are closer than a cell. They share nodes and are "
                "coupled there. Use more cells to part them."
            )
        return found
