"""`cutfem batch` on a cohort of small meshes."""

import shlex
import shutil
import sys

import numpy as np

from harness import OUT, Record, process
from shapes import sphere_mesh, write_stl

_MESHES = 100
_VERTICES = 1000


def batch() -> Record:
    """100 ellipsoids against a shell loop over `cutfem eigen`, with and without a given grid."""
    folder = OUT / "cohort"
    vertices, triangles = sphere_mesh(_VERTICES)
    cutfem = f"{shlex.quote(sys.executable)} -m cutfem_cli"
    found = {}
    for label, options in ("automatic grid", "-q"), ("32 cells", "-q --set grid.cells=32"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        for k, axes in enumerate(np.random.default_rng(0).uniform(0.6, 1.4, (_MESHES, 3))):
            write_stl(folder / f"{k}.stl", vertices * axes, triangles)
        loop = f"cd cohort; for mesh in *.stl; do {cutfem} eigen $mesh {options}; done"
        at_once = f"cd cohort; {cutfem} batch eigen *.stl {options}"
        pair = {
            "loop": process("/bin/sh", "-ec", loop)["wall"],
            "batch": process("/bin/sh", "-ec", at_once)["wall"],
        }
        found[label] = pair
        print(
            f"{label}: {pair['batch']:.1f} s against {pair['loop']:.1f} s, "
            f"{pair['loop'] / pair['batch']:.1f} times as fast"
        )
    shutil.rmtree(folder)
    return found
