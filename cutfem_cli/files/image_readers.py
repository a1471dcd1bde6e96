"""A reader for each image format. `IMAGE_READERS`, at the end, names them.

A reader gives each image in the file by its name. It looks at the header only, where the format
allows that, so that `read_image` can check the size before it loads voxels.
"""

import dataclasses
import gzip
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cutfem_kernels.jit import Array

from ..config.text import read_bytes
from ..runtime.errors import InputError
from .companions import companions
from .coordinates import MILLIMETRE, in_unit_of_x, metres_in
from .failures import library, truncated
from .formats import MRC, VTK_IMAGE
from .stack import BEST_GZIP_RATIO, Stack, affine_of, check_holds, stack_of, stack_of_whole
from .tiff import read_tiff
from .vtk_datasets import numeric_arrays, read_legacy, read_xml

Images = dict[str, Stack]

_ONLY = "0"
_ANGSTROM = 1e-10
_FINEST_LABEL_STEP = 0.25  # of a scaled image's values, below which whole numbers can be told

_NRRD_SPACE_KINDS = ("domain", "space", "???", "none")
_NRRD_SIGNS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1)}  # LPS is the image's `is_lps`
_META_BYTES = {"CHAR": 1, "SHORT": 2, "DOUBLE": 8, "LONG_LONG": 8}  # the others have 4
# In an MRC header, IMOD's stamp and then its flags, of which the first says that bytes are signed.
_IMOD_STAMP = 1146047817
_IMOD_STAMP_AT = 152


def _room(path: Path) -> float:
    """The most bytes that it can hold."""
    is_zipped = path.suffix.lower() in (".gz", ".mgz")
    return path.stat().st_size * (BEST_GZIP_RATIO if is_zipped else 1)


def load_with_nibabel(path: Path) -> Any:
    """NIfTI, CIFTI, Analyze or MGH, with a check that the file can hold its voxels."""
    if path.suffix.lower() in (".hdr", ".img") and not companions(path):
        other = ".img" if path.suffix.lower() == ".hdr" else ".hdr"
        raise FileNotFoundError(0, "", path.with_suffix(other).name)
    image = library("nibabel", path).load(path, mmap=False)
    voxels = Path(image.file_map["image"].filename)
    room = _room(voxels) - image.dataobj.offset
    check_holds(path, path.suffix, image.shape, image.get_data_dtype().itemsize, room)
    return image


def is_cifti(image: Any) -> bool:
    return type(image).__name__.startswith("Cifti")


def _nibabel(path: Path) -> Images:
    """The array proxy of nibabel applies the file's value scaling."""
    image = load_with_nibabel(path)
    if is_cifti(image):
        raise InputError(
            f"{path}: this is a CIFTI file, which has values but no surface. Name the surface's "
            "file, and this one under 'fields'."
        )
    has_units = hasattr(image.header, "get_xyzt_units")
    unit = metres_in(image.header.get_xyzt_units()[0]) if has_units else MILLIMETRE
    interval = None
    if has_units and image.ndim > 3 and (of_time := image.header.get_xyzt_units()[1]) != "unknown":
        interval = float(image.header.get_zooms()[3]), of_time
    stack = stack_of(image.dataobj, affine=image.affine, unit=unit, interval=interval)
    step = abs(float(image.dataobj.slope))
    if image.get_data_dtype().kind == "f" or step > _FINEST_LABEL_STEP:
        return {_ONLY: stack}

    def load_frame(frame: int) -> Array:
        """Labels that were scaled to fill the stored type come back as nearly whole numbers."""
        values = stack.load_frame(frame)
        whole = np.rint(values)
        return whole if np.ptp(whole) and np.abs(values - whole).max() < 0.51 * step else values

    return {_ONLY: dataclasses.replace(stack, load_frame=load_frame)}


def load_numpy(path: Path) -> Array:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        if "greater than file size" in str(error):
            raise truncated(path, ".npy", "its header claims more numbers than it has") from None
        raise


def _nrrd(path: Path) -> Images:
    nrrd = library("nrrd", path)
    header = nrrd.read_header(str(path))
    shape = [int(length) for length in header["sizes"]]
    directions = header.get("space directions")
    if directions is None:
        unknown = [np.nan] * len(shape)
        spacings = np.array(header.get("spacings", unknown))
        kinds = header.get("kinds", ["???"] * len(shape))
        space_axes = [k for k, kind in enumerate(kinds) if kind in _NRRD_SPACE_KINDS]
        measured = [k for k in space_axes if np.isfinite(spacings[k])]
        space_axes = (measured if len(measured) > 2 else space_axes)[:3]
        axes = np.diag(spacings[space_axes])
        on_cells = np.array(header.get("centerings", ["cell"] * len(shape))) != "node"
        first = np.array(header.get("axis mins", unknown)) + on_cells * spacings / 2
        origin = np.nan_to_num(first[space_axes])
        units = [header.get("units", [None] * len(shape))[k] for k in space_axes]
    else:
        space_axes = [k for k, row in enumerate(directions) if np.isfinite(row[0])][:3]
        axes = np.array([directions[k][:3] for k in space_axes], float).T
        origin = header.get("space origin", np.zeros(3))[:3]
        units = list(header.get("space units", [None] * 3))[:3]

    def load() -> Array:
        try:
            return nrrd.read(str(path))[0]
        except (nrrd.NRRDError, ValueError) as error:
            counts = re.search(r"Size of the data does not equal.*: (\d+)-(\d+)=", str(error))
            ends_within_a_voxel = "multiple of element size" in str(error)
            if ends_within_a_voxel or (counts and int(counts[2]) < int(counts[1])):
                raise truncated(path, ".nrrd", "it has fewer voxels than it claims") from None
            raise

    space = "".join(word[0] for word in header.get("space", "").split("-")[:3] if word).upper()
    space = header["space"][:3].upper() if len(space) == 1 else space
    placed: dict[str, Any] = {}
    if axes.shape == (3, 3) and np.isfinite(axes).all():
        factors, unit = in_unit_of_x(units)
        affine = affine_of(axes, origin)
        affine[:3] *= (factors * _NRRD_SIGNS.get(space, 1))[:, None]
        placed = {"affine": affine, "unit": unit, "is_lps": space == "LPS"}
    return {_ONLY: stack_of_whole(shape, space_axes, load, 16, _nrrd_channels(header), **placed)}


def _nrrd_channels(header: dict[str, Any]) -> list[int]:
    """The axes that are not the time. 3D Slicer calls both its times and its layers a list."""
    kinds = header.get("kinds", [])
    has_layers = any(key.startswith("Segment") for key in header)
    of_time = ("time",) if "time" in kinds or has_layers else ("list", *_NRRD_SPACE_KINDS)
    return [k for k, kind in enumerate(kinds) if kind not in of_time]


def _metaimage(path: Path) -> Images:
    _check_metaimage(path)
    itk = library("SimpleITK", path)
    reader = itk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    count = reader.GetDimension()
    placed: dict[str, Any] = {}
    if count >= 3:
        axes = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
        placed = {"affine": affine_of(axes[:3, :3], reader.GetOrigin()[:3]), "is_lps": True}

    def load() -> Array:
        return itk.GetArrayFromImage(reader.Execute())

    shape = [*reader.GetSize()[::-1], reader.GetNumberOfComponents()]
    return {_ONLY: stack_of_whole(shape, range(count)[::-1][:3], load, 16, [count], **placed)}


def _check_metaimage(path: Path) -> None:
    """ITK does not always notice that voxels are missing."""
    start, marker, rest = read_bytes(path, 1 << 16).partition(b"ElementDataFile")
    if not marker:
        raise truncated(path, "MetaImage", "its header has no last line, 'ElementDataFile'")
    written = start + marker + rest.split(b"\n")[0]
    header = dict(re.findall(r"(?m)^\s*(\w+)\s*[=:][ \t]*(.*\S)", written.decode(errors="replace")))
    voxels = header["ElementDataFile"]
    if voxels.upper() == "LOCAL":
        room = path.stat().st_size - len(written) - 1
    elif voxels.upper().startswith("LIST") or "%" in voxels:  # a file for each slice
        return
    elif others := companions(path):
        room = others[0].stat().st_size
    else:
        raise FileNotFoundError(0, "", voxels)
    if header.get("CompressedData", "").lower() == "true":
        if int(header.get("CompressedDataSize", 0)) > room:
            raise truncated(path, "MetaImage", "it has fewer bytes than it claims")
        room *= BEST_GZIP_RATIO
    bytes_each = _META_BYTES.get(re.sub("^MET_U?", "", header["ElementType"]), 4)
    bytes_each *= int(header.get("ElementNumberOfChannels", 1))
    check_holds(path, "MetaImage", list(map(int, header["DimSize"].split())), bytes_each, room)


def _mrc(path: Path) -> Images:
    """Its `origin` places the first voxel, or where that is zero, its start indices do."""
    mrcfile = library("mrcfile", path)
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        start = file.read(1024)
    if len(start) < 1024:
        raise truncated(path, ".mrc", "it stops within its header")
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape = mrcfile.utils.data_shape_from_header(header)
    bytes_each = mrcfile.utils.data_dtype_from_header(header).itemsize
    check_holds(path, ".mrc", shape, bytes_each, _room(path) - 1024 - int(header.nsymbt))
    stamp, flags = np.frombuffer(start, header.mode.dtype, 2, _IMOD_STAMP_AT)
    # ITK and older programs show unsigned bytes only by the largest value that they state.
    is_unsigned = not flags & 1 if stamp == _IMOD_STAMP else header.dmax > np.iinfo(np.int8).max

    def load() -> Array:
        with mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise truncated(path, ".mrc", "it has fewer voxels than it claims")
            return file.data.view(np.uint8) if header.mode == 0 and is_unsigned else file.data

    stored = [int(header.mapc), int(header.mapr), int(header.maps)]  # 1 is x; columns come last
    order = np.argsort(stored) if sorted(stored) == [1, 2, 3] else np.arange(3)
    space_axes = [len(shape) - 1 - int(k) for k in order if k < len(shape)]
    placed: dict[str, Any] = {}
    samples = np.array([header.mx, header.my, header.mz])
    if min(header.cella.item()) > 0 and samples.min() > 0:
        axes = _cell_directions(header.cellb.item()) * header.cella.item() / samples
        first = np.array([header.nxstart, header.nystart, header.nzstart])[order]
        origin = header.origin.item() if any(header.origin.item()) else axes @ first
        placed = {"affine": affine_of(axes, origin), "unit": _ANGSTROM}
    return {_ONLY: stack_of_whole(shape, space_axes, load, bytes_each, **placed)}


def _cell_directions(angles: tuple[float, ...]) -> Array:
    """The unit vectors along a crystal's axes, as columns, given the angles α, β and γ."""
    if set(angles) <= {0, 90}:
        return np.eye(3)
    a, b, c = np.cos(np.radians(angles))
    sine = math.sqrt(1 - c * c)
    sideways = (a - b * c) / sine
    return np.array([[1, c, b], [0, sine, sideways], [0, 0, math.sqrt(1 - b * b - sideways**2)]])


def _vtk_image(path: Path) -> Images:
    """Each array on its points or cells is an image, whose components are channels."""
    image = read_xml(path, ".vti") if path.suffix.lower() == ".vti" else read_legacy(path)
    matrix = image.GetIndexToPhysicalMatrix()
    affine = np.array([[matrix.GetElement(i, j) for j in range(4)] for i in range(4)])
    images = {}
    for data, shift in (image.GetPointData(), 0), (image.GetCellData(), 1):
        shape = [max(length - shift, 1) for length in image.GetDimensions()]
        origin = affine[:3] @ [*np.add(image.GetExtent()[::2], shift / 2), 1]
        for name, array in numeric_arrays(data, path).items():
            voxels = array.reshape(*shape[::-1], -1).transpose(2, 1, 0, 3)[:, :, :, None]
            key = f"{name} on cells" if name in images else name
            images[key] = stack_of(voxels, affine=affine_of(affine[:3, :3], origin))
    if not images:
        raise InputError(f"{path}: this VTK image has no values. Name one that has.")
    return images


IMAGE_READERS: dict[str, Callable[[Path], Images]] = {
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".img", ".mgz", ".mgh"), _nibabel),
    **dict.fromkeys((".nrrd", ".nhdr"), _nrrd),
    **dict.fromkeys((".mha", ".mhd"), _metaimage),
    **dict.fromkeys((".tif", ".tiff"), read_tiff),
    **dict.fromkeys(MRC, _mrc),
    **dict.fromkeys((".vti", VTK_IMAGE), _vtk_image),
    ".npy": lambda path: {_ONLY: stack_of(load_numpy(path))},
}
