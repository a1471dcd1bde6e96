"""The parsers that are ours end in a result or a clear refusal, whatever a file holds."""

import random
import re
import time
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import trimesh

from cutfem_cli import InputError, load_problem
from cutfem_cli.config.variations import combinations
from cutfem_cli.files.meshes import read_mesh
from cutfem_cli.files.tables import read_points
from cutfem_cli.files.vertex_values import read_vertex_values
from helpers import CONFIGS
from shapes import as_text, cuboid, sphere

RUNS = 200
MOST_SECONDS = 5  # of the processor, for one file: a cap against hanging, and no benchmark
MOST_BYTES = 50e6

WORDS = [
    *b"0 -1 1e999 nan inf 99999999999 99999999999999999999999 1,5 1.0D+00 -0 3 4 255".split(),
    *b'\0 \xff\xff\xff\xff # " \\ / ; , f v end_header endsolid OFF list Total { [ &a *a'.split(),
    *(b"\n", b"\r", b" ", b"\t", b"\xc2\xb2", b"\n" * 3000, b" " * 3000, b"1," * 2000),
]


def mutated(data, chance):
    for _ in range(chance.choice((1, 1, 2, 5))):
        start = chance.randrange(len(data) + 1)
        if chance.random() < 0.3:  # where the header is
            start = chance.randrange(min(len(data), 120) + 1)
        stop = start + chance.choice((0, 1, 4, 40))
        way = chance.randrange(5)
        if way == 0:
            data = data[:start]
        elif way == 1:
            data = data[:start] + chance.randbytes(stop - start) + data[stop:]
        elif way == 2:
            data = data[:stop] + data[start:]
        elif way == 3 and (numbers := list(re.finditer(rb"-?[\d.]+", data))):
            number = chance.choice(numbers)
            data = data[: number.start()] + chance.choice(WORDS) + data[number.end() :]
        else:
            data = data[:start] + chance.choice(WORDS) + data[stop:]
    return data


def check_mesh(path):
    mesh = read_mesh(path)
    assert np.isfinite(mesh.vertices).all()
    assert 0 <= mesh.triangles.min() <= mesh.triangles.max() < len(mesh.vertices)


def check_points(path):
    points, others = read_points(path)
    assert np.isfinite(points).all()
    assert all(len(column) == len(points) for column in others.values())


def check_values(path):
    assert all(values.ndim == 1 for values in read_vertex_values(path, path.suffix, None).values())


def check_vary(path):
    assert combinations([path.read_bytes().decode(errors="replace").replace("\0", "")])


def sample(name):
    path = Path(name)
    if name.startswith("binary"):
        trimesh.Trimesh(*sphere(12), process=False).export(name)
    elif name == "lh.white":
        nibabel.freesurfer.write_geometry(name, *sphere(12), create_stamp="a test")
    elif name.startswith("m."):
        path.write_text(as_text(name[2:], *cuboid()))
    else:
        texts = {
            "p.csv": 'A title\nname,x,y,z\n"a, b",1,2.5,-3\nc,4e1,5,6\nd,7,8,9\nTotal,1,2,3\n',
            "p.xyz": "# points\n1 2 3 0 0 1\n4.5 5 6 0 1 0\n7 8 9.D-1 1 0 0\n",
            "g.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n"
            "0 0 0\n1 0 0\n0 1 0\n$EndNodes\n"
            "$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n"
            '$NodeData\n1\n"T"\n1\n0\n3\n0\n1\n3\n1 2\n2 5\n3 7\n$EndNodeData\n',
            "v.txt": "thickness\n1.5\nNaN\n2\n3e-1\n",
            "vary": "grid.box=[-1, 1],[[0, 1], [2, 3]],'a,b',max(x, y),1e3",
        }
        path.write_text(texts.get(name) or (CONFIGS / "two_edges.yaml").read_text())
    return path


CHECKS = {
    **dict.fromkeys(("m.obj", "m.off", "m.stl", "m.ply", "m.vtk", "g.msh"), check_mesh),
    **dict.fromkeys(("binary.stl", "binary.ply", "lh.white"), check_mesh),
    "p.csv": check_points,
    "p.xyz": check_points,
    "v.txt": check_values,
    "p.yaml": load_problem,
    "vary": check_vary,
}


@pytest.mark.parametrize(("name", "check"), CHECKS.items(), ids=CHECKS)
def test_any_bytes_give_a_result_or_a_refusal(name, check):
    path = sample(name)
    whole = path.read_bytes()
    check(path)
    chance = random.Random(name)
    refusals = 0
    tracemalloc.start()
    try:
        for _ in range(RUNS):
            path.write_bytes(mutated(whole, chance))
            start = time.process_time()
            try:
                check(path)
            except InputError as refusal:
                refusals += 1
                assert "\n" not in str(refusal)
                assert len(str(refusal)) < 600
            assert time.process_time() - start < MOST_SECONDS
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert 0.05 * RUNS < refusals < RUNS
