"""Write frames as a GIF, whose 256 colours must serve the colour bars and the shaded surface."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import Colormap
from PIL import Image

from .colours import spread

_FOR_BARS = 128  # colours
_GREYS = 8  # for the text
_SAMPLED_FRAMES = 6
_MILLISECONDS = 100


def write_gif(path: Path, pictures: Iterable[Image.Image], maps: Sequence[Colormap]) -> None:
    """All frames have one palette. One that is chosen by area would give the thin bars a few."""
    frames = list(pictures)
    different = {each.name: each for each in maps}.values()
    places = np.linspace(0, 1, _FOR_BARS // len(different))
    of_bars = [each(places, bytes=True)[:, :3] for each in different]
    greys = np.linspace(0, 255, _GREYS).round()[:, None].repeat(3, axis=1)

    sample = np.concatenate([np.asarray(frames[k]) for k in spread(len(frames), _SAMPLED_FRAMES)])
    coloured = sample[sample.min(axis=2) < 250]
    count = 256 - _FOR_BARS - _GREYS
    commonest = Image.fromarray(coloured[None]).quantize(count, kmeans=2).getpalette() or []
    colours = np.concatenate([greys[::-1], *of_bars, np.reshape(commonest, (-1, 3))[:count]])

    first, *rest = (_in_palette(frame, colours.astype(np.uint8)) for frame in frames)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)


def _in_palette(frame: Image.Image, colours: np.ndarray) -> Image.Image:
    """Each pixel gets the nearest colour. Pillow's own search is too coarse for the bars."""
    from scipy.spatial import KDTree  # slow to import

    pixels = np.asarray(frame).astype(np.int32)
    codes, places = np.unique(pixels @ (1 << 16, 1 << 8, 1), return_inverse=True)
    _, nearest = KDTree(colours).query((codes[:, None] >> (16, 8, 0)) & 255)
    image = Image.fromarray(nearest.astype(np.uint8)[places].reshape(pixels.shape[:2]))
    image.putpalette(colours.tobytes())
    return image
