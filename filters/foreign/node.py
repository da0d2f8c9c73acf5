"""Any of their filters as a lazy step."""

from collections.abc import Hashable
from typing import Any

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.errors import InputError, extra
from fewview.pipeline import Filter, Image, Input, Parameter, foreign


def itk_filter(tool: Any, *inputs: Any, grid: Grid | None = None, **settings: Any) -> Filter:
    """A lazy step that runs `tool`, a filter object or a function of ITK, RTK or SimpleITK.

    A function gets the `settings` as keywords, and an object through its `Set...` methods. They
    stay in the step's `settings`. An ITK object tells its own output grid; for the others, give
    `grid` if it is not that of the first input.

    >>> import SimpleITK as sitk
    >>> itk_filter(sitk.Median, Image([[1.0, 9.0, 2.0]]), radius=[1, 0, 0]).update().array.tolist()
    [[[1.0, 2.0, 2.0]]]
    """
    if len(inputs) > 3 or not (callable(tool) or hasattr(tool, "Execute")):
        raise InputError("itk_filter takes a filter object or a function, and up to three images.")
    return ForeignFilter(*inputs, tool=tool, settings=settings, on=grid)


class ForeignFilter(Filter):
    first: Input = Input(default=None, optional=True)
    second: Input = Input(default=None, optional=True)
    third: Input = Input(default=None, optional=True)
    tool: Parameter[Any] = Parameter(kw_only=True)
    settings: Parameter[dict[str, Any]] = Parameter(check=dict, kw_only=True)
    on: Parameter[Grid | None] = Parameter(default=None, kw_only=True)

    _edits, _left_at = 0, None  # of the tool, by others

    def fingerprint(self) -> Hashable:
        """A change to the tool itself, or within `settings`, counts too."""
        if self._is_itk_object and self.tool.GetMTime() != self._left_at:
            self._edits, self._left_at = self._edits + 1, self.tool.GetMTime()
        return self._edits, repr(self.settings)

    def output_grid(self) -> Grid:
        if self.on:
            return self.on
        if self._is_itk_object and self._takes_floats():
            self._connect([foreign.empty_itk(node.grid) for node in self.inputs.values()])
            self.tool.UpdateOutputInformation()
            self._left_at = self.tool.GetMTime()
            return foreign.grid_of(self.tool.GetOutput())
        if not self.inputs:
            raise InputError("Give itk_filter the grid of what this source makes.")
        return next(iter(self.inputs.values())).grid

    def compute(self, first: Image | None, second: Image | None, third: Image | None) -> Image:
        convert = foreign.to_simpleitk if foreign.is_simpleitk(self.tool) else foreign.to_itk
        images = [convert(image) for image in (first, second, third) if image]
        if self._is_itk_object:
            self._connect(images)
            self.tool.UpdateLargestPossibleRegion()
            result = foreign.from_foreign(self.tool.GetOutput())
            self._left_at = self.tool.GetMTime()
        elif hasattr(self.tool, "Execute"):
            self._apply_settings()
            result = foreign.from_foreign(self.tool.Execute(*images))
        else:
            result = foreign.from_foreign(self.tool(*images, **self._converted_settings()))
        if not result.grid.matches(self.grid):
            raise InputError(f"The filter changes the grid. Give itk_filter grid={result.grid!r}.")
        return result

    @property
    def _is_itk_object(self) -> bool:
        return hasattr(self.tool, "UpdateOutputInformation") and not isinstance(self.tool, type)

    def _takes_floats(self) -> bool:
        """Types are not known before pixels are, so only float filters can be asked early."""
        return not self.inputs or "IF3" in type(self.tool).__name__

    def _connect(self, images: list[Any]) -> None:
        self._apply_settings()
        self._feeds = [_feed(image) for image in images]
        for number, (_, image) in enumerate(self._feeds):
            self.tool.SetInput(number, image)

    def _apply_settings(self) -> None:
        for name, value in self._converted_settings().items():
            setter = "Set" + "".join(word[0].upper() + word[1:] for word in name.split("_"))
            if not hasattr(self.tool, setter):
                raise InputError(f"{type(self.tool).__name__} has no {setter}, for '{name}'.")
            getattr(self.tool, setter)(value)

    def _converted_settings(self) -> dict[str, Any]:
        return {
            name: value.to_rtk() if isinstance(value, ConeBeamGeometry) else value
            for name, value in self.settings.items()
        }


def _feed(image: Any) -> tuple[Any, Any]:
    """A filter that can give the image again, and its output. RTK's composites use theirs up."""
    itk = extra("itk", "rtk")
    if not isinstance(image, itk.Image[itk.F, 3]):
        return None, image
    copy = itk.CastImageFilter[type(image), type(image)].New(Input=image, InPlace=False)
    return copy, copy.GetOutput()
