"""Derivatives of expressions, in space and along the level sets of φ."""

import math
from collections.abc import Callable, Sequence

from cutfem_kernels.formulas import opcodes as op

from .graph import COORDINATES, ONE, ZERO, Expr, apply, in_order, remembered

Vector = Sequence[Expr]

# f′(a), given a and f(a)
_SLOPE: dict[int, Callable[[Expr, Expr], Expr]] = {
    op.SQUARE: lambda a, _: 2 * a,
    op.SQRT: lambda _, f: 0.5 / f,
    op.ABS: lambda a, _: apply(op.SIGN, a),
    op.SIGN: lambda *_: ZERO,
    op.STEP: lambda *_: ZERO,
    op.FLOOR: lambda *_: ZERO,
    op.SIN: lambda a, _: apply(op.COS, a),
    op.COS: lambda a, _: -apply(op.SIN, a),
    op.EXP: lambda _, f: f,
    op.LOG: lambda a, _: 1 / a,
    op.TAN: lambda _, f: 1 + f * f,
    op.ASIN: lambda a, _: (1 - a * a) ** -0.5,
    op.ACOS: lambda a, _: -((1 - a * a) ** -0.5),
    op.ATAN: lambda a, _: 1 / (1 + a * a),
    op.SINH: lambda a, _: apply(op.COSH, a),
    op.COSH: lambda a, _: apply(op.SINH, a),
    op.TANH: lambda _, f: 1 - f * f,
    op.ERF: lambda a, _: 2 / math.sqrt(math.pi) * apply(op.EXP, -(a * a)),
    op.CBRT: lambda _, f: 1 / (3 * f * f),
}


def _chain_rule(f: Expr, da: Expr, db: Expr) -> Expr:
    """The derivative of f(a, b), given those of a and b. With one operand, b is a."""
    a = f.operands[0]
    b = f.operands[-1]
    match f.opcode:
        case op.ADD:
            return da + db
        case op.SUBTRACT:
            return da - db
        case op.NEGATE:
            return -da
        case op.MULTIPLY:
            return da * b + a * db
        case op.DIVIDE:
            return (da - f * db) * (1 / b)
        case op.POWER:
            through_base = b * a ** (b - 1) * da
            if db is ZERO:
                return through_base
            return through_base + f * apply(op.LOG, a) * db
        case op.ATAN2:
            return (da * b - a * db) * (1 / (a * a + b * b))
        case op.GATE:
            return apply(op.GATE, a, db)
        case op.MIN | op.MAX:
            takes_a = apply(op.STEP, a - b if f.opcode == op.MAX else b - a)
            return apply(op.GATE, takes_a, da) + apply(op.GATE, 1 - takes_a, db)
        case op.SQRT:  # the root of a sum of squares that is zero all around has slope zero
            return apply(op.GATE, f, _SLOPE[op.SQRT](a, f) * da)
    return _SLOPE[f.opcode](a, f) * da


def derivatives(expressions: Sequence[Expr], by: Expr) -> list[Expr]:
    """∂/∂`by` of each expression."""
    return list(_derivatives(tuple(expressions), by))


@remembered
def _derivatives(expressions: tuple[Expr, ...], by: Expr) -> list[Expr]:
    slopes: dict[Expr, Expr] = {by: ONE}
    for node in in_order(expressions):
        if node.operands:
            da = slopes.get(node.operands[0], ZERO)
            db = slopes.get(node.operands[-1], ZERO)
            if da is not ZERO or db is not ZERO:
                slopes[node] = _chain_rule(node, da, db)
    return [slopes.get(expression, ZERO) for expression in expressions]


def gradient(u: Expr) -> list[Expr]:
    return [derivatives([u], by)[0] for by in COORDINATES]


def hessian(u: Expr) -> list[list[Expr]]:
    """∇²u. Each mixed derivative is taken once, so that the matrix is exactly symmetric."""
    slope = gradient(u)
    matrix = [[ZERO] * 3 for _ in range(3)]
    for i, by in enumerate(COORDINATES):
        for j, entry in enumerate(derivatives(slope[i:], by), start=i):
            matrix[i][j] = entry
            matrix[j][i] = entry
    return matrix


def dot(a: Vector, b: Vector) -> Expr:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


class LevelSets:
    """Calculus on the level set of φ through each point, with n = ∇φ/|∇φ| and P = I − n⊗n."""

    def __init__(self, phi: Expr) -> None:
        slope = gradient(phi)
        self._phi = phi
        self._inverse_length = inverse_length = dot(slope, slope) ** -0.5
        self.normal = [component * inverse_length for component in slope]
        self.curvature = self._trace(hessian(phi)) * inverse_length  # div n

    def _trace(self, matrix: Sequence[Vector]) -> Expr:
        """tr(P·matrix)."""
        along = dot(self.normal, [dot(row, self.normal) for row in matrix])
        return matrix[0][0] + matrix[1][1] + matrix[2][2] - along

    def _inner(self, a: Vector, b: Vector) -> Expr:
        """Pa·Pb."""
        return dot(a, b) - dot(a, self.normal) * dot(b, self.normal)

    def diffusion(self, coefficient: Expr, u: Expr) -> Expr:
        """div_Γ(D∇_Γu) = D·(Δu − n·∇²u·n − div n·(n·∇u)) + ∇_ΓD·∇_Γu."""
        slope = gradient(u)
        laplacian = self._trace(hessian(u)) - self.curvature * dot(slope, self.normal)
        return coefficient * laplacian + self._inner(gradient(coefficient), slope)

    def carried(self, u: Expr, time: Expr) -> Expr:
        """V·(n·∇u + u·div n): what their motion adds to ∂u/∂t, for the speed V = −∂φ/∂t/|∇φ|."""
        speed = -derivatives([self._phi], time)[0] * self._inverse_length
        return speed * (dot(self.normal, gradient(u)) + u * self.curvature)

    def transport(self, velocity: Vector, u: Expr) -> Expr:
        """div_Γ(u·Pw) = w·∇_Γu + u·(tr(P∇w) − div n·(n·w))."""
        spreading = self._trace([gradient(w) for w in velocity])
        spreading -= self.curvature * dot(velocity, self.normal)
        return self._inner(velocity, gradient(u)) + u * spreading
