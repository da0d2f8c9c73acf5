"""A package that adds a --method and a reader to fewview. Install it with pip."""

import numpy as np

from fewview.filters import ADMM, ArrayFrames, Penalty, Scan, SoftThreshold
from fewview.pipeline import Identity, Parameter


class SparseADMM(ADMM):
    """Minimise mu/2 |Rf - p|² + sum |f|."""

    mu = Parameter(1.0)

    def penalties(self, f):
        return [Penalty(Identity(), proximal=lambda v, t: SoftThreshold(v, t))]


def read_npz(path):
    """A scan from an archive of `projections` and `angles`; None for any other file."""
    if path.suffix != ".npz":
        return None
    with np.load(path) as archive:
        frames = ArrayFrames(path, archive["projections"])
        return Scan(path, "NPZ", frames, angles=archive["angles"], line_integrals=True)
