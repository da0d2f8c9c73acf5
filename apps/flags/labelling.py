"""The flags that act on a finished volume."""

from .help import SEGMENTATION, under
from .kinds import NUMBER, flag

THRESHOLD = flag("--threshold T", NUMBER, "Segment what lies above this attenuation per mm.")
DROP_FRAGMENTS = flag(
    "--drop-fragments N|all", str, "Drop loose pieces under N voxels, or all but the largest."
)
REGION = flag(
    "--region SHAPE", str, "Only box:X,Y,Z or cylinder:DIAMETER,HEIGHT, in mm; @X,Y,Z moves it."
)
LABELLING = under(SEGMENTATION, THRESHOLD, DROP_FRAGMENTS, REGION)
