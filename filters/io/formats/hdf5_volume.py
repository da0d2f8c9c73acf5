"""A volume in HDF5, from fewview, Fiji or nabu."""

from pathlib import Path

import numpy as np

from fewview.geometry import InputError

from . import nabu
from .hdf5 import Hdf5Frames, opened
from .stored_grid import stored_grid
from .volume import Volume, of_slices


def open_hdf5(path: Path) -> Volume:
    with opened(path) as file:
        names: list[str] = []
        file.visititems(lambda n, item: names.append(n) if getattr(item, "ndim", 0) == 3 else None)
        names = [name for name in names if name.endswith(nabu.RESULT)] or names
        if len(names) != 1:
            found = ", ".join(names) or "none"
            raise InputError(f"{path} must hold one 3D dataset to be a volume. It holds: {found}.")
        [name] = names
        frames, attributes = Hdf5Frames(path, file[name], name), file[name].attrs
        grid = stored_grid(path, attributes.get("fewview_format"), attributes.get)
        microns = attributes.get("element_size_um")
        steps = tuple(microns / 1000) if np.size(microns) == 3 else None
        return nabu.in_hdf5(frames, file, name) or of_slices(frames, steps, grid)
