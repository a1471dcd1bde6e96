"""Systems of species that several tests use, and where they are posed."""

import numpy as np

from helpers import SPHERE
from shapes import as_surface, sheet

BALL = {"surface": {"level_set": SPHERE}, "grid": {"box": [-1.54, 1.54]}}
CAP = {
    "surface": {"level_set": SPHERE, "where": "z > -0.3"},
    "grid": {"box": [-1.54, 1.54]},
    "boundary": [{"where": "x > 0", "value": "exact"}],
}
CIRCLE = {"surface": {"level_set": "x^2 + y^2 - 1"}, "grid": {"box": [-1.54, 1.54], "dimension": 2}}


def rectangle(length=2.0, width=1.0):
    """A tilted flat mesh, whose length runs along (0.6, 0, 0.8) and whose width along y."""
    mesh = sheet(lambda s, t: (0.6 * length * s, width * t, 0.8 * length * s), 3, 2)
    return {"surface": as_surface(*mesh), "grid": {}}


def posed(equation, place=BALL, cells=16, order=1, **sections):
    """`equation` may be just the species."""
    if not {"species", "diffusion", "density", "reaction"} & set(equation):
        equation = {"species": equation}
    grid = place["grid"] | {"cells": cells}
    return place | {"grid": grid, "equation": equation, "method": {"order": order}} | sections


def cahn_hilliard(width, initial):
    return {
        "c": {"diffusion": 0, "cross_diffusion": {"mu": 1}, "initial": initial},
        "mu": {
            "capacity": 0,
            "diffusion": 0,
            "cross_diffusion": {"c": -(width**2)},
            "rate": "c^3 - c - mu",
        },
    }


def keller_segel(sensitivity, cells, signal=1):
    return {
        "u": {"cross_diffusion": {"v": f"-{sensitivity}"}, "initial": cells},
        "v": {"rate": "u - v", "initial": signal},
    }


def areas_and_slopes(result, values):
    """Of the result's triangles, and |∇| of a function that is linear on them."""
    a, b, c = result.points[result.triangles].transpose(1, 0, 2)
    u, v, w = values[result.triangles].T[:, :, None]
    doubled = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    turned = u * (c - b) + v * (a - c) + w * (b - a)
    return doubled / 2, np.linalg.norm(turned, axis=1) / np.maximum(doubled, 1e-300)
