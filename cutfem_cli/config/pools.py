"""`mean` and `integral` within formulas. Each is a *pool*: one number, which a variable stands for.

So all analyses of a rate see it as uniform in space, and its slopes are those with the pool held.
"""

import dataclasses
from collections.abc import Collection, Mapping

from cutfem_kernels.formulas import opcodes as op

from ..formulas.calculus import derivatives
from ..formulas.graph import (
    INTEGRAL,
    MEAN,
    Expr,
    apply,
    constant,
    nodes_of_kind,
    substitute,
    variable,
    variables,
)
from ..formulas.parser import Formula
from .anatomy import Anatomy
from .names import formula_of
from .section import Value
from .specs import Pool

_RAMP_WIDTH = 1e-4  # of a pool. No iteration puts it on a ramp, so steps must be able to enter that


class Pools:
    """Collects the pools as the formulas of a problem are read."""

    def __init__(self, regions: Mapping[str, str], anatomy: Anatomy) -> None:
        self.anatomy = anatomy
        self.regions = regions
        """The region of each species."""
        self.found: dict[str, Pool] = {}

    def formula(self, value: Value, allowed: set[str], region: str) -> Formula:
        """A pool that names no species is over the `region` in which the formula is taken."""
        return self.taken_out_of(formula_of(value, allowed, is_nonlocal=True), region)

    def taken_out_of(self, formula: Formula, region: str, but: Collection[str] = ()) -> Formula:
        """A mean or an integral stays in it if it uses one of the variables in `but`."""
        replacements: dict[Expr, Expr] = {}
        for node in nodes_of_kind([formula.expr], MEAN, INTEGRAL):
            if not variables(node).isdisjoint(but):
                continue
            integrand = substitute(node.operands[0], replacements)
            own = self.region_of(variables(integrand), region) or region
            replacements[node] = self._variable(Pool(integrand, own, node.opcode == MEAN, formula))
        return dataclasses.replace(formula, expr=substitute(formula.expr, replacements))

    def _variable(self, pool: Pool) -> Expr:
        name = next((name for name, known in self.found.items() if known == pool), None)
        name = name or f"pool {len(self.found)}"  # which no user can write
        self.found.setdefault(name, pool)
        return variable(name)

    def rate(self, value: Value, allowed: set[str], region: str) -> Formula:
        """A `formula` in which a jump in the pools alone is a steep ramp.

        So a pool that is pushed against a threshold from both sides stays there, as a species does.
        """
        formula = self.formula(value, allowed, region)
        ramps = {}
        for node in nodes_of_kind([formula.expr], op.STEP, op.SIGN):
            used, argument = variables(node), node.operands[0]
            if used.isdisjoint(self.regions) and not used.isdisjoint(self.found):
                rise = self._ramp(argument)
                ramps[node] = rise if node.opcode == op.STEP else rise - self._ramp(-argument)
        return dataclasses.replace(formula, expr=substitute(formula.expr, ramps))

    def _ramp(self, argument: Expr) -> Expr:
        """For step(argument). At the threshold itself it has the step's own value."""
        width = constant(1e-150)  # never zero
        for name in sorted(variables(argument) & set(self.found)):
            pool = self.found[name]
            size = dataclasses.replace(pool, integrand=apply(op.ABS, pool.integrand))
            (slope,) = derivatives([argument], variable(name))
            width += _RAMP_WIDTH * apply(op.ABS, slope) * self._variable(size)
        return 1 - apply(op.MIN, 1.0, apply(op.MAX, 0.0, -argument / width))

    def region_of(self, names: Collection[str], preferred: str | None = None) -> str | None:
        """The region of the species among these `names`, or None if there are none.

        Species of several regions meet only on a surface. It is then the one that most of their
        regions name, and among equals the `preferred` or the first.
        """
        regions = {self.regions[name] for name in names if name in self.regions}
        if len(regions) < 2:
            return next(iter(regions), None)
        bulks = [spec.sides for name, spec in self.anatomy.regions.items() if name in regions]
        return max(
            self.anatomy.surfaces,
            key=lambda name: (name in regions, sum(name in k for k in bulks), name == preferred),
        )

    def check_is_seen_from(self, region: str, formula: Formula) -> None:
        """A formula in a bulk sees other regions' species only through a pool."""
        where = self.anatomy.where
        for name in sorted(variables(formula.expr) & set(self.regions)):
            if region not in (*self.anatomy.surfaces, self.regions[name]):
                raise formula.place.error(
                    f"this formula is taken {where(region)}, and {name} lives "
                    f"{where(self.regions[name])}. Use mean({name}) or integral({name})."
                )
