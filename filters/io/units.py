"""Units as files spell them."""

import math
import unicodedata
from collections.abc import Mapping

# Each table gives the size of a unit in ours: mm, degrees or keV.
Units = Mapping[float, tuple[str, ...]]
LENGTHS = {
    1e3: ("m", "meter", "metre"),
    10.0: ("cm", "centimeter", "centimetre"),
    1.0: ("mm", "millimeter", "millimetre"),
    1e-3: ("um", "μm", "micron", "micrometer", "micrometre"),
    1e-6: ("nm", "nanometer", "nanometre"),
}
ANGLES = {1.0: ("deg", "degree", "°"), 180 / math.pi: ("rad", "radian")}
ENERGIES = {1.0: ("kev", "kiloelectron_volt", "kiloelectronvolt"), 1e-3: ("ev", "electron_volt")}


def size_of(unit: str, table: Units) -> float | None:
    name = unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s")
    return next((factor for factor, names in table.items() if name in names), None)
