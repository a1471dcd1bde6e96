"""Seeded problems whose answers owe nothing to cutfem.

Each varies along one coordinate s of its shape only, so fine finite volumes in s and SciPy's
integrator give its answer. Eigenvalues are closed forms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array, kron
from scipy.spatial.transform import Rotation

_VOLUMES = 1200
_POINTS = 20_000
_FUNCTIONS = {
    name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "sqrt", "abs", "pi")
}


@dataclass(frozen=True)
class Shape:
    """s runs from 0 to 1, at the pace 1/`length` along the shape."""

    sections: dict
    s: str
    length: float
    girth: Callable
    """Of s: the size of the set on which it is constant, up to a factor."""
    points: Callable
    """From a generator: evenly spread points (n, 3), and their s."""
    is_measured: bool = False
    """It is a mesh or an image."""
    region: str = "surface"
    growth: float = 0.0
    """Its size is 1 + growth·t."""
    eigenvalues: list = field(default_factory=list)


def _along(axis, centre=0.0):
    return "+".join(f"({a:.17g})*({x} - {centre})" for a, x in zip(axis, "xyz", strict=True))


def _directions(random):
    points = random.normal(size=(_POINTS, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _spherical(axis, surface, centre=0.0, radius=1.0, **more):
    distance = f"sqrt((x - {centre})^2 + (y - {centre})^2 + (z - {centre})^2)"

    def points(random):
        directions = _directions(random)
        return centre + radius * directions, np.arccos(directions @ axis) / np.pi

    return Shape(
        {"surface": surface},
        f"acos(max(-1, min(1, ({_along(axis, centre)})/{distance})))/pi",
        np.pi * radius,
        lambda s: np.sin(np.pi * s),
        points,
        eigenvalues=[n * (n + 1) / radius**2 for n in range(8) for _ in range(2 * n + 1)],
        **more,
    )


def _grey_ball():
    """Of radius 1 around (1.5, 1.5, 1.5), in voxels of 0.04."""
    distances = np.linalg.norm(np.indices((76, 76, 76)) * 0.04 - 1.5, axis=0)
    return {"image": 1 - distances, "level": 0, "voxel_size": 0.04}


def sphere(turn):
    return _spherical(turn[0], {"level_set": "x^2 + y^2 + z^2 - 1"})


def growing_sphere(turn):
    return _spherical(turn[0], {"level_set": "x^2 + y^2 + z^2 - (1 + 0.3*t)^2"}, growth=0.3)


def sphere_mesh(turn):
    import trimesh

    mesh = trimesh.creation.icosphere(5)
    vertices = mesh.vertices * np.sqrt(4 * np.pi / mesh.area)
    return _spherical(turn[0], {"vertices": vertices, "triangles": mesh.faces}, is_measured=True)


def sphere_image(turn):
    return _spherical(turn[0], _grey_ball(), centre=1.5, is_measured=True)


def _tubular(turn, surface, outline, perimeter, **more):
    """Of length 3, along the first row of `turn`. `outline` gives points around it."""

    def points(random):
        s = random.random(_POINTS)
        return np.column_stack([3 * s - 1.5, *outline(random.random(_POINTS))]) @ turn, s

    around, along = np.meshgrid(np.arange(-9, 10) * 2 / perimeter, np.arange(20) / 3)
    values = sorted((np.pi**2 * (around**2 + along**2)).ravel())
    s = f"({_along(turn[0])})/3 + 0.5"
    return Shape({"surface": surface}, s, 3.0, np.ones_like, points, eigenvalues=values, **more)


def tube(turn):
    height, across, up = map(_along, turn)
    surface = {"level_set": f"({across})^2 + ({up})^2 - 0.25", "where": f"abs({height}) < 1.5"}
    shape = _tubular(
        turn,
        surface,
        lambda a: 0.5 * np.array([np.cos(2 * np.pi * a), np.sin(2 * np.pi * a)]),
        np.pi,
    )
    shape.sections["grid"] = {"box": [-1.8, 1.8]}
    return shape


def square_tube(turn):
    corners = 0.4 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]])
    vertices = np.array([[end, *corner] for corner in corners[:4] for end in (-1.5, 1.5)]) @ turn
    triangles = [np.add(2 * side, each) % 8 for side in range(4) for each in ([0, 1, 3], [0, 3, 2])]

    def outline(shares):
        return [np.interp(4 * shares, range(5), along) for along in corners.T]

    surface = {"vertices": vertices, "triangles": np.array(triangles)}
    shape = _tubular(turn, surface, outline, 3.2, is_measured=True)
    shape.sections["boundary"] = [{"flux": 0}]
    return shape


def circle(turn):
    def points(random):
        angles = random.uniform(-np.pi, np.pi, _POINTS)
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.abs(angles) / np.pi

    sections = {"surface": {"level_set": "x^2 + y^2 - 1"}, "grid": {"dimension": 2}}
    values = [((n + 1) // 2) ** 2 for n in range(60)]
    return Shape(sections, "abs(atan2(y, x))/pi", np.pi, np.ones_like, points, eigenvalues=values)


def _solid(surface, centre, **more):
    def points(random):
        s = random.random(_POINTS) ** (1 / 3)
        return centre + s[:, None] * _directions(random), s

    s = f"sqrt((x - {centre})^2 + (y - {centre})^2 + (z - {centre})^2)"
    return Shape({"surface": surface}, s, 1.0, np.square, points, region="inside", **more)


def ball(turn):
    return _solid({"level_set": "x^2 + y^2 + z^2 - 1"}, 0)


def ball_image(turn):
    return _solid(_grey_ball(), 1.5, is_measured=True)


def in_time(r, unit):
    """Species for a run to t = 1. `r` draws a number. A diffusion of `unit` covers the shape."""
    width, peak, step = r(0.012, 0.04), r(0.05, 0.2), round(r(0.3, 0.7), 2)  # on a volume's side
    front = f"1/(1 + exp((s - {r(0.3, 0.4)})/{width}))"
    return {
        "waves": {"u": (unit * r(0.001, 0.003), "0", f"cos({round(r(4, 9))}*pi*s) + {r(0, 0.3)}")},
        "step": {"u": (unit * r(0.0005, 0.004), f"-{r(0, 1)}*u", f"(s < {step})")},
        "spot": {"u": (unit * r(0.002, 0.01), "0", f"exp(-(s/{r(0.02, 0.1)})^2)")},
        "front": {"u": (unit * 6 * width**2, f"12*u*(1 - u)*(u - {r(0.1, 0.3)})", front)},
        "logistic": {"u": (unit * r(0.001, 0.004), f"{r(2, 6)}*u*(1 - u)", f"exp(-(s/{peak})^2)")},
        "layered": {"u": (f"{unit * r(0.02, 0.05)}*(0.2 + (s < {step}))", "0", "cos(pi*s)")},
        "dose": {"u": (unit * r(0.001, 0.01), f"(t < 0.6)*(s < {step}) - {r(0.5, 3)}*u", "0")},
        "porous": {"u": (f"{unit * r(0.005, 0.02)}*(0.1 + u^2)", "0", f"exp(-(s/{2 * peak})^2)")},
        "binding": {
            "a": (unit * r(0.002, 0.02), "b - 5*a*(1 - b)", f"2*(s < {step})"),
            "b": (0, "5*a*(1 - b) - b", "0"),
        },
        "cycle": {
            "a": (unit * r(0.005, 0.02), f"{r(4, 9)}*a*(1 - b)", "1 + 0.6*cos(pi*s)"),
            "b": (unit * r(0.005, 0.02), f"{r(4, 9)}*b*(a - 1)", "0.5"),
        },
    }


def at_rest(r, unit):
    diffusion, step = unit * r(0.0002, 0.004), round(r(0.3, 0.7), 2)
    return {
        "peak": {"u": (diffusion, f"exp(-(s/{r(0.03, 0.3)})^2) - u", "0")},
        "patch": {"u": (diffusion, f"(s < {step}) - u", "0")},
        "uptake": {"u": (diffusion, f"(1 + cos({round(r(4, 12))}*pi*s))/3 - 2*u/(1 + u)", "0")},
        "pairs": {"u": (f"{diffusion}*(1 + 3*s^2)", f"exp(-(s/{step / 4})^2) - u^2 - u/9", "1")},
    }


@dataclass(frozen=True)
class Case:
    name: str
    command: str
    problem: dict
    shape: Shape
    species: dict
    """For each its diffusion, its rate and its initial value."""

    def true_error(self, result):
        """Relative: of the worst eigenvalue, or in L² of the worst species in the second half."""
        if self.command == "eigen":
            pairs = zip(result.summary["eigenvalues"], self.shape.eigenvalues, strict=False)
            return max(abs(found / right - 1) for found, right in pairs if right)
        points, s = self.shape.points(np.random.default_rng(0))
        frames, times = [-1], [400.0]
        if self.command == "evolve":
            frames = [k for k, time in enumerate(result.times) if time >= 0.5]
            frames = frames[:: -(1 + len(frames) // 5)][::-1]
            times = result.times[frames]
        centres, states = _finite_volumes(self.shape, self.species, times)
        errors = []
        for frame, time, state in zip(frames, times, states, strict=True):
            found, _ = result.sample(points * (1 + self.shape.growth * time), frame)
            for name, values in zip(self.species, state, strict=True):
                right = np.interp(s, centres, values)
                errors.append(np.linalg.norm(found[name] - right) / np.linalg.norm(right))
        return max(errors)


def _finite_volumes(shape, species, times):
    """The centres, and for each time the values (species, volumes)."""
    sides = np.linspace(0, 1, _VOLUMES + 1)
    s = (sides[1:] + sides[:-1]) / 2
    conductance = shape.girth(sides[1:-1]) * (_VOLUMES / shape.length) ** 2

    def value(formula, **names):
        found = eval(str(formula).replace("^", "**"), _FUNCTIONS | {"s": s} | names)
        return found * np.ones(_VOLUMES)

    def change(t, state):
        names = dict(zip(species, state.reshape(len(species), -1), strict=True)) | {"t": t}
        size = 1 + shape.growth * t
        rows = []
        for name, (diffusion, rate, _) in species.items():
            d, u = value(diffusion, **names) + 1e-300, names[name]
            flux = conductance * 2 / (1 / d[1:] + 1 / d[:-1]) * np.diff(u) / size**2
            diluted = 2 * shape.growth / size * u
            rows.append(
                np.diff(flux, prepend=0, append=0) / shape.girth(s) + value(rate, **names) - diluted
            )
        return np.concatenate(rows)

    start = np.concatenate([value(initial) for *_, initial in species.values()])
    near = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(_VOLUMES, _VOLUMES))
    pattern = kron(np.ones((len(species), len(species))), near)
    found = solve_ivp(
        change, (0, times[-1]), start, "BDF", times, jac_sparsity=pattern, rtol=1e-7, atol=1e-10
    )
    return s, found.y.T.reshape(len(times), len(species), -1)


_IN_TIME = (
    sphere,
    square_tube,
    circle,
    ball,
    sphere_mesh,
    tube,
    growing_sphere,
    sphere_image,
    ball_image,
)
_AT_REST = (sphere, sphere_mesh, ball, tube, square_tube, circle, sphere_image)
_OF_MODES = (sphere, square_tube, tube, sphere_mesh, circle)


def case(seed):
    """Half of all seeds are in time, a third steady, and a sixth of modes."""
    random = np.random.default_rng(seed)
    command = ("evolve", "solve", "evolve", "solve", "evolve", "eigen")[seed % 6]
    shapes = {"evolve": _IN_TIME, "solve": _AT_REST, "eigen": _OF_MODES}[command]
    make = shapes[seed // 2 % len(shapes)]
    shape = make(Rotation.random(random_state=random).as_matrix())
    is_costly = shape.region == "inside" or shape.growth
    accuracy = random.choice([0, 0.03, 0.02] if is_costly else [0, 0.01, 0.01, 0.003])
    problem = dict(shape.sections)
    problem["grid"] = problem.get("grid", {}) | ({"accuracy": float(accuracy)} if accuracy else {})
    if random.random() < 0.3:
        problem["method"] = {"order": "auto"}
    if command == "eigen":
        problem["study"] = {"count": int(random.integers(6, 40))}
        return Case(f"modes on {make.__name__}", command, problem, shape, {})

    def number(low, high):
        return float(f"{random.uniform(low, high):.3g}")

    unit = shape.length**2 * (4 if shape.region == "inside" else 1)
    kinds = (in_time if command == "evolve" else at_rest)(number, unit)
    kind = random.choice(list(kinds))
    keys = ("diffusion", "rate", "initial")
    species = {
        name: dict(zip(keys, each, strict=True)) | {"region": shape.region}
        for name, each in kinds[kind].items()
    }
    problem |= {"parameters": {"s": shape.s}, "equation": {"species": species}}
    if command == "evolve":
        problem["time"] = {"end": 1, "save_interval": random.choice([0.02, 0.02, 0.25]).item()}
    return Case(f"{kind} on {make.__name__}", command, problem, shape, kinds[kind])
