"""Writing MHA piece by piece, which SimpleITK cannot."""

from pathlib import Path

from fewview.pipeline import Node
from fewview.pipeline.streaming import pieces

_TYPES = {"f": "FLOAT", "b": "CHAR", "h": "SHORT", "i": "INT", "l": "LONG_LONG", "q": "LONG_LONG"}


def write(path: Path, image: Node, voxels: int) -> None:
    grid = image.grid
    with path.open("wb") as file:
        for region in pieces(grid, 0, voxels):
            array = image.update(region).to_numpy()
            if not file.tell():
                code = array.dtype.char
                header = {
                    "ObjectType": "Image",
                    "NDims": 3,
                    "BinaryData": True,
                    "BinaryDataByteOrderMSB": False,
                    "TransformMatrix": " ".join(map(repr, grid.axes.T.ravel().tolist())),
                    "Offset": " ".join(map(repr, grid.origin)),
                    "ElementSpacing": " ".join(map(repr, grid.spacing)),
                    "DimSize": " ".join(map(str, grid.size)),
                    "ElementType": f"MET_{'U' * code.isupper()}{_TYPES[code.lower()]}",
                    "ElementDataFile": "LOCAL",
                }
                file.write("".join(f"{key} = {value}\n" for key, value in header.items()).encode())
            file.write(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
