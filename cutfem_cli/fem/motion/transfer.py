"""Carry a density along the normals, from the surface before a step to the one after it.

Let c be the density after the step, constant along the normals N. When the surface passed a point,
the density there was J·c, where J is the ratio of the area elements. So for all w of V_h on the
band, and the swept volume Ω,

    (c, w)_Γafter − (J·c, N·∇w)_Ω + stabilization = (the density before, w)_Γbefore

With w = 1 that keeps the mass, and the other w keep it locally, however rough J and N are. It needs
no speed, which is infinite where surfaces touch. Both ends have the penalty of the mass matrix, so
a surface that stands still changes nothing.
"""

import numpy as np

from cutfem_kernels.assembly import sweeping
from cutfem_kernels.jit import Array

from ...config.specs import SolverSpec
from ...geometry.keys import places_in
from ...geometry.pieces import Pieces
from ...geometry.sweep import Sweep
from ...linalg.null_space import NullSpace
from ...linalg.pattern import pattern_of
from ...linalg.solver import LinearSolver
from ...linalg.sparse import Sparse
from ...linalg.system import Positions, System
from ..assembly.integrals import Integrals
from ..forms.stabilization import MASS_PENALTY
from ..spaces.batches import scatter
from ..spaces.space import Space
from ..spaces.unknowns import unknown_keys

_ALONG_NORMALS = 0.5  # spacings: the upwinding
_WHERE_NORMALS_MEET = 1.0  # spacings: the diffusion in a crease


class Transfer:
    def __init__(self, sweep: Sweep, before: Space, after: Space) -> None:
        self.jumps = sweep.jumps
        dimension = before.grid.dimension
        labels = sweep.band.pieces.labels

        def in_the_band(space: Space) -> tuple[Array, Array]:
            """The band's piece for each of its own. Then how many each of the band's has."""
            homes = np.empty(space.pieces.count, np.intp)
            homes[space.mesh.pieces.labels] = labels[places_in(sweep.band.keys, space.mesh.keys)]
            return homes, np.bincount(homes, minlength=sweep.band.pieces.count)

        (old_homes, old_counts), (new_homes, new_counts) = map(in_the_band, (before, after))
        lasting = (old_counts > 0) & (new_counts > 0)
        self.merging = before.pieces.spread((lasting & (new_counts < old_counts))[old_homes])
        """(unknowns before,): those of the pieces that become one."""
        self.parting = after.pieces.spread((lasting & (new_counts > old_counts))[new_homes])
        """(unknowns after,): those of the pieces that were one."""
        sweep = sweep.only(lasting)
        keys = unknown_keys(sweep.band.keys, dimension)
        self.lost = ~np.isin(before.unknowns.keys, keys) if not lasting.all() else None
        """(unknowns before,): those of the pieces that vanish, if any piece comes or goes."""
        self.new = ~np.isin(after.unknowns.keys, keys) if not lasting.all() else None
        """(unknowns after,): the same for those that appear."""
        self._sources = slice(None) if self.lost is None else np.flatnonzero(~self.lost)
        self._targets = slice(None) if self.new is None else np.flatnonzero(~self.new)
        if not lasting.any():
            self._solver = None
            return

        self._band = band = Space.flat(sweep.band, 1)
        self._from = places_in(band.unknowns.keys, before.unknowns.keys[self._sources])
        self._to = places_in(band.unknowns.keys, after.unknowns.keys[self._targets])
        system = System(
            matrix=_matrix(sweep, band),
            positions=Positions(band.unknowns.keys, 1, reach=1),
            null_space=NullSpace(band.pieces, []),
            symmetric=False,
            is_local=True,
            factorize_first=dimension == 2,
        )
        self._solver = LinearSolver(system, SolverSpec())

    def __call__(self, load: Array, integrals: Integrals, tolerance: float) -> Array:
        """The density after, from the mass matrix times the one before. On a new piece it is 0.

        The `integrals` are those on the surface after.
        """
        found = np.zeros(integrals.space.size)
        if self._solver is None:
            return found
        whole = np.zeros(self._band.size)
        whole[self._from] = load[self._sources]
        density = self._solver.solve(whole, tolerance)[0][self._to]

        # What the solver's tolerance and any specks that Γ_h drops have cost, piece by piece.
        # It is made up in proportion to the density, so that none appears where there is none.
        pieces = self._band.pieces
        after = Pieces(pieces.labels[self._to], pieces.count)
        weights = integrals.of_basis[self._targets]
        lacking = pieces.sums(whole) - after.sums(weights * density)
        shape = np.abs(density)
        held = after.sums(weights * shape)
        shares = np.divide(lacking, held, out=0 * held, where=held > 0)
        found[self._targets] = density + after.spread(shares) * shape
        return found


def _matrix(sweep: Sweep, band: Space) -> Sparse:
    mesh = band.mesh
    grid = band.grid
    elements = band.unknowns.elements
    pattern = pattern_of(band.unknowns.keys, [elements])
    matrix = pattern.zeros()
    add_to_matrix = pattern.adder(elements, matrix)
    penalties = np.array(
        [MASS_PENALTY * grid.h / grid.spacing, _ALONG_NORMALS, _WHERE_NORMALS_MEET]
    )

    def assemble(part: slice) -> None:
        blocks = np.empty((part.stop - part.start, 4, 4))
        at_nodes = sweep.before, mesh.phi, sweep.normals
        sweeping.transfer_matrices(*at_nodes, mesh.tets[part], mesh.kinds[part], penalties, blocks)
        add_to_matrix(part, blocks)

    scatter("moving", mesh.slabs, band.batch_size, assemble)
    return matrix.with_data(grid.face_area * matrix.data)
