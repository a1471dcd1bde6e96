"""`surface.file`: a mesh or an image."""

from ...config.problem import DataSpec
from ...files.formats import IMAGES, MESHES, kind_of
from ...runtime.errors import InputError
from ..surface import Surface

IMAGE_KEYS = ("level", "label", "frame", "voxel_size", "smoothing")


def open_file(spec: DataSpec) -> Surface:
    kind = kind_at(spec, MESHES + IMAGES)
    if kind in MESHES:
        from .mesh_surface import MeshSurface

        refuse_keys(spec, IMAGE_KEYS, "images")
        return MeshSurface(spec)
    from .image_surface import ImageSurface

    refuse_keys(spec, ("close_holes",), "meshes")
    return ImageSurface(spec, kind)


def kind_at(spec: DataSpec, allowed: tuple[str, ...]) -> str:
    """The file's kind. A refusal also names the line that names the file."""
    try:
        return kind_of(spec.file, allowed)
    except InputError as error:
        raise spec.place.error(str(error)) from None


def refuse_keys(spec: DataSpec, keys: tuple[str, ...], meant_for: str) -> None:
    for key in keys:
        if getattr(spec, key) is not None and getattr(spec, key) is not False:
            raise spec.place.error(
                f"the key '{key}' is for {meant_for}, and {spec.file} is none. Remove it."
            )
