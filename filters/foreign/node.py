"""Any of their filters as a lazy step."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.geometry.errors import InputError, extra
from fewview.pipeline import Filter, Image, Parameter, foreign
from fewview.pipeline.parameter import as_node


def itk_filter(tool: Any, *inputs: Any, grid: Grid | None = None, **settings: Any) -> Filter:
    """Make a filter of ITK, RTK or SimpleITK a lazy step of a pipeline.

    Parameters
    ----------
    tool : object or callable
        A filter object or a function. Changing the object through its own setters makes the step
        stale.
    *inputs : Node
        Up to three images. They are converted to the pixel types that an ITK object was made for;
        other tools get the types that the images have.
    grid : Grid, optional
        The grid of the output, if it is not that of the first input. An ITK object tells its own.
    **settings
        A function gets them as keywords, and an object through its setters before each run:
        `al_iterations=5` calls `SetAL_iterations(5)`. They stay in the step's `settings`.

    Returns
    -------
    Filter
        Its output has the tool's pixel type, except that doubles become float32.

    Examples
    --------
    >>> import SimpleITK as sitk
    >>> from fewview.filters import itk_filter
    >>> from fewview.pipeline import Image
    >>> itk_filter(sitk.Median, Image([[1.0, 9.0, 2.0]]), radius=[1, 0, 0]).update().array.tolist()
    [[[1.0, 2.0, 2.0]]]
    """
    if len(inputs) > 3 or not (callable(tool) or hasattr(tool, "Execute")):
        raise InputError("itk_filter takes a filter object or a function, and up to three images.")
    nodes = (as_node(x, "An input") if isinstance(x, np.ndarray) else x for x in inputs)
    return ForeignFilter(*nodes, tool=tool, settings=settings, on=grid)


class ForeignFilter(Filter):
    tool: Parameter[Any] = Parameter(kw_only=True)
    settings: Parameter[dict[str, Any]] = Parameter(check=dict, kw_only=True)
    on: Parameter[Grid | None] = Parameter(default=None, kw_only=True)

    # How often others have changed the tool or the settings, and the state that we left them in.
    _edits = 0
    _left_in: Any = None

    def fingerprint(self) -> Hashable:
        if (state := self._state()) != self._left_in:
            self._edits, self._left_in = self._edits + 1, state
        return self._edits

    def output_grid(self) -> Grid:
        if self.on:
            return self.on
        if self._is_itk_object and all(kinds := self._input_types()):
            pairs = zip(kinds, self.inputs.values(), strict=True)
            self._connect([foreign.placed(kind.New(), node.grid) for kind, node in pairs])
            self.tool.UpdateOutputInformation()
            self._left_in = self._state()
            return foreign.grid_of(self.tool.GetOutput())
        if not self.inputs:
            raise InputError("Give itk_filter the `grid` of what this source makes.")
        return next(iter(self.inputs.values())).grid

    def compute(
        self, first: Image | None = None, second: Image | None = None, third: Image | None = None
    ) -> Image:
        images = [image for image in (first, second, third) if image]
        convert = Image.to_simpleitk if foreign.is_simpleitk(self.tool) else Image.to_itk
        if self._is_itk_object:
            self._connect(list(map(_cast, images, self._input_types())))
            self.tool.UpdateLargestPossibleRegion()
            output = self.tool.GetOutput()
        elif hasattr(self.tool, "Execute"):
            self._apply_settings()
            output = self.tool.Execute(*map(convert, images))
        else:
            output = self.tool(*map(convert, images), **self._converted_settings())
        result, self._left_in = Image.from_itk(output), self._state()
        if not result.grid.matches(self.grid):
            raise InputError(f"The filter changes the grid. Give itk_filter grid={result.grid!r}.")
        return result

    @property
    def _is_itk_object(self) -> bool:
        return hasattr(self.tool, "UpdateOutputInformation") and not isinstance(self.tool, type)

    def _state(self) -> Any:
        return _state_of(self.tool), repr(self.settings), [*map(_state_of, self.settings.values())]

    def _input_types(self) -> list[Any]:
        """For each input, the type of scalar volume that the ITK object was made for, or None.

        A filter with SetInput2 has a template argument for each input; others have one for all.
        """
        itk = extra("itk", "rtk")
        arguments: Any = ()
        with suppress(KeyError):  # It is no template.
            arguments = itk.template(self.tool)[1]
        scalars = [k for (p, n), k in itk.Image.items() if n == 3 and isinstance(p, itk.itkCType)]
        kinds = dict(enumerate(kind if kind in scalars else None for kind in arguments))
        each = hasattr(self.tool, "SetInput2")
        return [kinds.get(n if each and n in kinds else 0) for n in range(len(self.inputs))]

    def _connect(self, images: list[Any]) -> None:
        self._apply_settings()
        self._feeds = [_feed(image) for image in images]
        for number, (_, image) in enumerate(self._feeds):
            if setter := getattr(self.tool, f"SetInput{number + 1}", None):
                setter(image)
            else:
                self.tool.SetInput(number, image)

    def _apply_settings(self) -> None:
        setters = {_folded(name): name for name in dir(self.tool) if name.startswith("Set")}
        for name, value in self._converted_settings().items():
            if (setter := setters.get(_folded(f"Set{name}"))) is None:
                known = ", ".join(setters.values())
                raise InputError(f"{type(self.tool).__name__} cannot set '{name}'. It has {known}.")
            getattr(self.tool, setter)(value)

    def _converted_settings(self) -> dict[str, Any]:
        return {
            name: value.to_rtk() if isinstance(value, ConeBeamGeometry) else value
            for name, value in self.settings.items()
        }


def _folded(name: str) -> str:
    return name.replace("_", "").lower()


def _state_of(value: Any) -> Any:
    """What differs once an object of ITK or SimpleITK has been changed.

    SimpleITK keeps no time of change, so the getter that goes with each setter is read.
    """
    if hasattr(value, "GetMTime") and not isinstance(value, type):
        return value.GetMTime()
    if not foreign.is_simpleitk(type(value)):
        return repr(value)
    if hasattr(value, "GetFixedParameters"):  # a transform
        return value.GetParameters(), value.GetFixedParameters()
    state: dict[Any, Any] = dict(value) if hasattr(value, "keys") else {}  # a map of labels
    for name in dir(value):
        if name.startswith("Set"):
            with suppress(AttributeError, TypeError, RuntimeError):  # It has no plain getter.
                state[name] = _state_of(getattr(value, f"Get{name[3:]}")())
    return state


def _cast(image: Image, kind: Any) -> Any:
    """An ITK image of that type, if one is given."""
    if kind is None:
        return image.to_itk()
    with np.errstate(invalid="ignore"):
        pixels = image.to_numpy().astype(extra("itk", "rtk").template(kind)[1][0].dtype, copy=False)
    if pixels.dtype.kind != "f" and not np.array_equal(pixels, image.array):
        raise InputError(
            f"The filter takes pixels of {pixels.dtype}, which cannot hold its input's values. "
            "Round or threshold the input, or make the filter for another pixel type."
        )
    return foreign.to_itk(pixels, image.grid)


def _feed(image: Any) -> tuple[Any, Any]:
    """A filter that can give the image again, and its output. RTK's composites use theirs up."""
    itk = extra("itk", "rtk")
    if not isinstance(image, itk.Image[itk.F, 3]):
        return None, image
    copy = itk.CastImageFilter[type(image), type(image)].New(Input=image, InPlace=False)
    return copy, copy.GetOutput()
