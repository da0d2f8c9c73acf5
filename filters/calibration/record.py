"""What was found out about a scan, by name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from fewview.geometry import InputError

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The values that describe a scan and its object, whether estimated or given.

    A value that the method had no use for is None.

    Parameters
    ----------
    sigma : float
        The standard deviation of the noise on a line integral of weight 1.
    levels : tuple of float
        The attenuation of each phase, per mm, from the lowest.
    box : (float, float)
        The least and the greatest attenuation allowed, per mm.
    mu : float
        The weight of the data against total variation, per mm.
    mu_rule : str
        The rule that chose `mu`; see `EstimateMu`.
    width : (float, float, float)
        The width of the random field's smoothing along x, y and z, in mm.
    beam_hardening : float
        The a for which p + a p² is proportional to the path of a ray with line integral p.
    reference_integral : float
        The line integral that the correction of beam hardening leaves as it is.
    air_offset : float
        The line integral that a ray through air measures.
    pilot_mu : float
        The `mu` of the pilot reconstruction, the quick TV volume that the field starts from.
    h1_weight, tv_weight, smoothing, smoothness, sparsity, edge : float
        The parameters of these names, for the methods that have them.

    Examples
    --------
    >>> from fewview.filters import Calibration
    >>> stored = Calibration(sigma=0.01, levels=(0.0, 0.5)).to_dict()
    >>> stored
    {'format_version': 1, 'sigma': 0.01, 'levels': (0.0, 0.5)}
    >>> Calibration.from_dict(stored).levels
    (0.0, 0.5)
    """

    sigma: float | None = None
    levels: tuple[float, ...] | None = None
    box: tuple[float, float] | None = None
    mu: float | None = None
    mu_rule: str | None = None
    width: tuple[float, ...] | None = None
    beam_hardening: float | None = None
    reference_integral: float | None = None
    air_offset: float | None = None
    pilot_mu: float | None = None
    h1_weight: float | None = None
    tv_weight: float | None = None
    smoothing: float | None = None
    smoothness: float | None = None
    sparsity: float | None = None
    edge: float | None = None

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Calibration:
        """Pick a calibration's values by name.

        Parameters
        ----------
        values : mapping
            Such as a method's `estimates`. Other names are passed over.
        """
        found: dict[str, Any] = {field.name: values.get(field.name) for field in fields(cls)}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in found.items()})

    def to_dict(self) -> dict[str, Any]:
        """The known values by name, with the version of this format, ready for JSON."""
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return {"format_version": FORMAT, **known}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Calibration:
        """Read what `to_dict` gave.

        Parameters
        ----------
        stored : mapping
            The values, with their `format_version`.
        """
        if (version := stored.get("format_version")) != FORMAT:
            raise InputError(
                f"The calibration has format version {version}, not {FORMAT}. Upgrade fewview."
            )
        return cls.of(stored)
