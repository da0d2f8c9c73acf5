"""Where things are: grids, regions of them, and scan geometries."""

from .cone_beam import ConeBeamGeometry
from .errors import DataWarning, InputError
from .grid import Grid
from .poses import Poses
from .region import Region

__all__ = ["ConeBeamGeometry", "DataWarning", "Grid", "InputError", "Poses", "Region"]
