"""Series of numbers in the HDF5 layouts, in our units, and groups by their NeXus class."""

from typing import Any

import numpy as np

from fewview.geometry.errors import InputError

from ..formats import hdf5
from ..units import Units, size_of

# `size_of` drops a final s as a plural's, so the symbols s, ms and µs lack theirs.
TIMES = {
    1.0: ("", "sec", "second"),
    1e-3: ("m", "msec", "millisecond"),
    1e-6: ("u", "μ", "microsecond"),
}
CURRENTS = {1.0: ("a", "ampere"), 1e-3: ("ma", "milliampere")}


def measured(group: Any, name: str, units: Units, default_unit: str) -> np.ndarray | None:
    """The values in our unit. An unknown unit is an error if they differ."""
    if (values := hdf5.numbers(group, name)) is None:
        return None
    unit = hdf5.unit_of(group[name]) or default_unit
    if (factor := size_of(unit, units)) is None and np.ptp(values) > 0:
        raise InputError(f"{group.file.filename}: {name} has the unknown unit '{unit}'.")
    return values * (factor or 1.0)


def relative(group: Any, name: str, units: Units) -> np.ndarray | None:
    """Values of which only ratios are used, so that any unit will do."""
    if (values := hdf5.numbers(group, name)) is None:
        return None
    return values * (size_of(hdf5.unit_of(group[name]) or "", units) or 1.0)


def words(group: Any, name: str) -> list[str]:
    """A dataset of one string or several. Empty if there is none."""
    dataset = group.get(name)
    if not hdf5.is_dataset(dataset) or not dataset.size:
        return []
    return [hdf5.text(word) for word in np.ravel(dataset[()])]


def groups_of_class(parent: Any, nexus_class: str, usual_name: str = "") -> list[str]:
    """Their names, the usual one first. A group of that name need not state its class."""
    names = sorted(parent, key=lambda name: (name != usual_name, name))
    return [
        name
        for name in names
        if (item := parent.get(name)) is not None
        and not hdf5.is_dataset(item)
        and (name == usual_name or hdf5.text(item.attrs.get("NX_class", "")) == nexus_class)
    ]
