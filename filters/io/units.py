"""Units as files spell them."""

import math
import unicodedata
from collections.abc import Mapping

# Each table gives the size of a unit in ours: mm, degrees or keV.
Units = Mapping[float, tuple[str, ...]]
_PREFIXES = {"yocto": -24, "zepto": -21, "atto": -18, "femto": -15, "deci": -1, "hecto": 2}
_PREFIXES |= {"kilo": 3, "mega": 6, "giga": 9, "tera": 12, "peta": 15, "exa": 18, "zetta": 21}
_PREFIXES |= {"yotta": 24}
# All that OME allows.
LENGTHS: dict[float, tuple[str, ...]] = {
    1e3: ("m", "meter", "metre"),
    10.0: ("cm", "centimeter", "centimetre"),
    1.0: ("mm", "millimeter", "millimetre"),
    1e-3: ("um", "μm", "micron", "micrometer", "micrometre"),
    1e-6: ("nm", "nanometer", "nanometre"),
    1e-7: ("å", "angstrom", "ångström"),
    1e-9: ("pm", "picometer", "picometre"),
    25.4: ("in", "inch", "inche"),
    304.8: ("ft", "foot", "feet"),
    914.4: ("yard",),
    1609344.0: ("mile",),
    3.0856775814913673e19: ("parsec",),
    **{10.0 ** (n + 3): (f"{name}meter", f"{name}metre") for name, n in _PREFIXES.items()},
}
ANGLES = {1.0: ("deg", "degree", "°"), 180 / math.pi: ("rad", "radian")}
ENERGIES = {1.0: ("kev", "kiloelectron_volt", "kiloelectronvolt"), 1e-3: ("ev", "electron_volt")}


def size_of(unit: str, table: Units) -> float | None:
    name = unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s")
    return next((factor for factor, names in table.items() if name in names), None)
