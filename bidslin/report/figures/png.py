"""Encoding a drawn figure, for print and for the page."""

import base64
import io
import struct

import numpy as np
from isal import isal_zlib
from PIL import Image

from bidslin.derivatives.figures import png_chunk

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DIFFERENCE_FROM_ROW_ABOVE = 2
_LARGEST_LOSSLESS_PREVIEW = 60_000


def encode(image: Image.Image, dpi: int) -> bytes:
    """An RGB image as a PNG file. Pillow's encoder would take longer than drawing the figure does."""
    pixels = np.asarray(image).reshape(image.height, -1)
    rows = np.full((image.height, 1 + pixels.shape[1]), _DIFFERENCE_FROM_ROW_ABOVE, np.uint8)
    rows[0, 1:] = pixels[0]
    np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
    per_metre = round(dpi / 0.0254)
    chunks = [
        png_chunk(b"IHDR", struct.pack(">IIBBBBB", image.width, image.height, 8, 2, 0, 0, 0)),
        png_chunk(b"pHYs", struct.pack(">IIB", per_metre, per_metre, 1)),
        png_chunk(b"IDAT", isal_zlib.compress(rows.tobytes(), 2)),
        png_chunk(b"IEND", b""),
    ]
    return _SIGNATURE + b"".join(chunks)


def preview(image: Image.Image, dpi: int) -> str:
    """A data URL of the image at half its size: PNG, or JPEG where that keeps the page smaller."""
    small = image.reduce(2)
    kind, data = "png", encode(small, dpi // 2)
    if len(data) > _LARGEST_LOSSLESS_PREVIEW:
        buffer = io.BytesIO()
        small.save(buffer, "JPEG", quality=88, subsampling=0)
        if buffer.tell() < len(data):
            kind, data = "jpeg", buffer.getvalue()
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
