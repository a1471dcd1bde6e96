"""Data sets of VTK's, and its writers under their usual options."""

import itertools

import numpy as np
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy as legacy
from vtkmodules import vtkIOXML as xml
from vtkmodules.util.numpy_support import numpy_to_vtk


def with_arrays(data, arrays):
    for name, values in arrays.items():
        array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        data.AddArray(array)


def add_text(data, name, *texts):
    array = core.vtkStringArray()
    array.SetName(name)
    for text in texts:
        array.InsertNextValue(text)
    data.AddArray(array)


def dataset(vertices, cells, kinds=None, **arrays):
    """PolyData, or with VTK's numbers for the `kinds` of the cells an UnstructuredGrid."""
    points = core.vtkPoints()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(vertices, float), deep=True))
    if kinds is None:
        result = model.vtkPolyData()
        result.Allocate()
        kinds = model.VTK_POLYGON
    else:
        result = model.vtkUnstructuredGrid()
    result.SetPoints(points)
    for kind, cell in zip(np.broadcast_to(kinds, len(cells)), cells, strict=True):
        result.InsertNextCell(int(kind), len(cell), [int(corner) for corner in cell])
    with_arrays(result.GetPointData(), arrays)
    return result


def with_extras(data):
    """All that filters leave beside the values, and that a reader has to get past."""
    count = data.GetNumberOfPoints()
    points = data.GetPointData()
    points.SetNormals(numpy_to_vtk(np.ones((count, 3), "f4"), deep=True))
    points.SetTCoords(numpy_to_vtk(np.zeros((count, 2), "f4"), deep=True))
    points.SetTensors(numpy_to_vtk(np.zeros((count, 9)), deep=True))
    points.SetScalars(numpy_to_vtk(np.zeros((count, 3), "u1"), deep=True))
    points.GetNormals().GetRange(-1)  # which is then written as METADATA
    add_text(points, "names", *["a b"] * count)
    add_text(data.GetFieldData(), "organ", "liver")
    with_arrays(data.GetCellData(), {"on cells": np.arange(data.GetNumberOfCells())})
    return data


def image(voxels, affine, **more):
    result = model.vtkImageData()
    result.SetDimensions(voxels.shape)
    sides = np.linalg.norm(affine[:3, :3], axis=0)
    result.SetSpacing(sides)
    result.SetOrigin(affine[:3, 3])
    result.SetDirectionMatrix((affine[:3, :3] / sides).ravel())
    arrays = {"grey": voxels, **more}
    with_arrays(result.GetPointData(), {name: a.ravel("F") for name, a in arrays.items()})
    return result


def write_legacy(data, name, binary=False, version=51, title="vtk output"):
    writer = legacy.vtkDataSetWriter()
    if data.IsA("vtkPolyData"):
        writer = legacy.vtkPolyDataWriter()
    elif data.IsA("vtkUnstructuredGrid"):
        writer = legacy.vtkUnstructuredGridWriter()
    writer.SetFileType(2 if binary else 1)
    writer.SetFileVersion(version)
    writer.SetHeader(title)
    return _written(writer, data, name)


XML_OPTIONS = [
    {"mode": mode, "compressor": compressor, "header": header}
    for mode, compressor, header in itertools.product(
        ("Ascii", "Binary", "Appended", "Raw"),
        ("None", "ZLib", "LZ4", "LZMA"),
        ("UInt32", "UInt64"),
    )
]


def write_xml(data, name, mode="Appended", compressor="ZLib", header="UInt32", big_endian=False):
    kind = {"vtp": "PolyData", "vtu": "UnstructuredGrid", "vti": "ImageData"}[name[-3:]]
    writer = getattr(xml, f"vtkXML{kind}Writer")()
    getattr(writer, f"SetDataModeTo{'Appended' if mode == 'Raw' else mode}")()
    writer.SetEncodeAppendedData(mode != "Raw")
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    getattr(writer, f"SetHeaderTypeTo{header}")()
    if big_endian:
        writer.SetByteOrderToBigEndian()
    return _written(writer, data, name)


def _written(writer, data, name):
    writer.SetInputData(data)
    writer.SetFileName(name)
    assert writer.Write()
    return name
