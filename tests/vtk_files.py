"""Read the arrays of a .vtu file, from VTK's description of the format."""

import base64
import zlib
from xml.etree import ElementTree

import numpy as np


def read_vtu(path):
    """Each array by its name, as [point or cell, component], with the pieces joined."""
    arrays = {}
    for element in ElementTree.parse(path).iter("DataArray"):
        # The header is encoded on its own: four 8-byte numbers, which take 44 letters.
        raw = zlib.decompress(base64.b64decode(element.text[44:]))
        values = np.frombuffer(raw, element.get("type").lower())
        columns = int(element.get("NumberOfComponents"))
        arrays.setdefault(element.get("Name"), []).append(values.reshape(-1, columns))
    return {name: np.concatenate(pieces) for name, pieces in arrays.items()}
