"""A result as it shows itself in a notebook."""

import base64
import html
import importlib.util
import tempfile
from pathlib import Path

from ..results.content import Content
from ..results.summary import summary_text
from .plots import plot


def as_html(content: Content) -> str:
    """Its summary, and its page where Plotly is installed, or else its picture."""
    text = html.escape(summary_text(content.command, content.summary))
    can_turn = content.functions is not None and importlib.util.find_spec("plotly") is not None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "page.html" if can_turn else "picture.png")
        plot(content, path)
        drawn = path.read_bytes()
    if can_turn:  # in a frame of its own, so that its scripts and styles stay there
        source = html.escape(drawn.decode())
        picture = f'<iframe srcdoc="{source}" style="width: 100%; height: 520px; border: 0">'
        return f"<pre>{text}</pre>{picture}</iframe>"
    source = f"data:image/png;base64,{base64.b64encode(drawn).decode()}"
    return f'<pre>{text}</pre><img src="{source}" style="max-width: 100%; max-height: 520px">'
