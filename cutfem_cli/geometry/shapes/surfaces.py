"""Open a surface that is given by a mesh or an image, as a file or as arrays."""

from ...config.keys import IMAGE_KEYS
from ...config.problem import DataSpec
from ...files.images import is_image
from ..surface import Surface


def open_file(spec: DataSpec) -> Surface:
    """Each kind of surface is imported only if it is needed, since SciPy's filters load slowly."""
    if is_image(spec):
        from .image_surface import ImageSurface

        refuse_keys(spec, ("close_holes",), "meshes")
        return ImageSurface(spec)

    from .mesh_surface import MeshSurface

    refuse_keys(spec, ("level", "label", *IMAGE_KEYS), "images")
    return MeshSurface(spec)


def refuse_keys(spec: DataSpec, keys: tuple[str, ...], meant_for: str) -> None:
    for key in keys:
        value = getattr(spec, key)
        if value is not None and value is not False:
            raise spec.place.error(
                f"the key '{key}' is for {meant_for}, and {spec.name} is none. Remove it."
            )
