"""Problems on surfaces that move."""

import numpy as np
from PIL import Image

import cutfem_cli as cutfem

BALL = "x^2 + y^2 + z^2"
TRANSLATING = "sqrt((x - 0.2*t)^2 + y^2 + z^2) - 1"
SHRINKING = f"sqrt({BALL}) - exp(-t/2)"


def pair(apart):
    """Two drops, each this far from the middle."""
    return f"1 - ((x - {apart})^2 + y^2 + z^2)^-1.5 - ((x + {apart})^2 + y^2 + z^2)^-1.5"


def moving(surface, species=None, cells=16, box=None, velocity=None, **time):
    """`species` may be the keys of the one species c."""
    species = species or {"initial": "2 + z"}
    if not all(isinstance(each, dict) for each in species.values()):
        species = {"c": species}
    in_plane = isinstance(surface, str) and "z" not in surface
    return {
        "surface": {"level_set": surface} if isinstance(surface, str) else surface,
        "grid": {"cells": cells, "box": box, "dimension": 2 if in_plane else 3},
        "equation": {"species": species, "velocity": velocity},
        "time": {"end": 1} | time,
    }


def film(radii, centres=None, side=24):
    """(x, y, z, frame): the distances from spheres, in voxels."""
    nodes = np.moveaxis(np.indices((side,) * 3), 0, 3) - (side - 1) / 2
    centres = np.zeros((len(radii), 3)) if centres is None else centres
    frames = [np.linalg.norm(nodes - c, axis=3) - r for r, c in zip(radii, centres, strict=True)]
    return np.stack(frames, axis=3)


def history(problem, name="c"):
    return cutfem.evolve(problem).summary["species"][name]


def drift(history):
    return np.ptp(history["mass"]) / abs(history["mass"][0])


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def driven(speed, species=None, shape=f"{BALL} - 1", cells=16, keep_volume=False, **more):
    """As `moving`. With no species there is no equation."""
    problem = moving(shape, species, cells, **more)
    problem["surface"] = problem["surface"] | {"speed": speed, "keep_volume": keep_volume}
    return problem if species else problem | {"equation": None}


def radius(summary):
    """That of the ball or the disc with the last volume."""
    dimension = summary["dimension"]
    return (summary["volumes"][-1] / (np.pi if dimension == 2 else 4 * np.pi / 3)) ** (
        1 / dimension
    )


def total_drift(summary):
    total = sum(np.array(each["mass"]) for each in summary["species"].values())
    return np.ptp(total) / total[0]


def growth_in_film(path, last):
    """The height of the coloured shape in a frame of a GIF, over that in the first."""
    heights = []
    with Image.open(path) as gif:
        for frame in 0, last:
            gif.seek(frame)
            pixels = np.asarray(gif.convert("RGB"), int)[:, : 3 * gif.width // 4]
            heights.append(np.ptp(np.flatnonzero((np.ptp(pixels, axis=2) > 30).any(axis=1))))
    return heights[1] / heights[0]
