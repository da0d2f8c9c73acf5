"""What a report shows of the scan itself, so that a result can be judged without a truth."""

from dataclasses import dataclass

import numpy as np

from .excerpts import Excerpt


@dataclass(frozen=True)
class Fit:
    """Some rows of one view as line integrals [v, u], which are NaN where a ray was left out."""

    measured: np.ndarray
    predicted: np.ndarray
    pixel: tuple[float, float]  # along u and v, in mm
    view: int  # its number in the scan
    allowed_for: tuple[str, ...]  # what the comparison includes beside the volume, in words
    left_in: tuple[str, ...]  # what it is known to lack, likewise

    @property
    def difference(self) -> np.ndarray:
        return self.measured - self.predicted

    def caption(self, sigma: float | None) -> str:
        """`sigma` is the noise, if that is known."""
        misfit = np.sqrt(np.nanmean(np.square(self.difference, dtype=float)))
        noise = f", and the noise is about {sigma:.3g}" if sigma else ""
        sentences = [
            f"This is view {self.view} of the scan, beside the view that the volume would give.",
            f"They differ by {misfit:.3g} (root mean square){noise}.",
            "If the fit is good, the difference looks like noise and shows nothing of the sample.",
            self.allowed_for and f"The comparison allows for {in_a_list(self.allowed_for)}.",
            self.left_in and f"The difference still holds {in_a_list(self.left_in)}.",
            "The volume was made from this view among others, so a good fit is necessary but no "
            "proof: with too few views, a wrong volume fits them too.",
        ]
        return " ".join(sentence for sentence in sentences if sentence)


@dataclass(frozen=True)
class Evidence:
    excerpts: list[Excerpt]
    fdk: list[np.ndarray] | None  # of the same views, for each excerpt
    fit: Fit | None


def in_a_list(words: tuple[str, ...] | list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
