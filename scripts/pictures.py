"""Save the manual's pictures, and keep them small."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
_MOST = 100_000  # bytes; a larger picture gets a palette, which coarsens its gradients


def save_png(png: bytes, path: Path) -> None:
    with Image.open(io.BytesIO(png)) as opened:
        image = opened.convert("RGB")
    image.save(path, optimize=True)
    if path.stat().st_size > _MOST:
        image.quantize(kmeans=1).save(path, optimize=True)


def save_figure(figure: Figure, path: Path, dpi: int) -> None:
    png = io.BytesIO()
    figure.savefig(png, dpi=dpi)
    save_png(png.getvalue(), path)
