"""The conjugate gradient method (Hestenes and Stiefel 1952)."""

from typing import Any

from fewview.geometry import InputError
from fewview.pipeline import Filter, Image, Input, LinearFilter, Operator, Parameter, checks
from fewview.pipeline.runtime.pixelwise import dot, squared

from .iterative import now


def _operator(value: Any) -> Operator | LinearFilter:
    if not isinstance(value, Operator | LinearFilter):
        raise ValueError("an operator, such as R.T @ R + Identity()")
    return value


class ConjugateGradient(Filter):
    """Solve `operator(x) = rhs` for a symmetric, positive operator.

    Parameters
    ----------
    operator : Operator or LinearFilter
        The matrix, such as `R.T @ R + Identity()`.
    rhs : Node
        The right-hand side.
    initial : Node, optional
        The first x. By default it is 0.
    iterations : int
        The most iterations to take.
    tolerance : float
        It stops once the residual's norm is this fraction of the right-hand side's.
    preconditioner : Operator or LinearFilter, optional
        An approximate inverse of the operator.

    Returns
    -------
    Image
        x, on the grid of `rhs`.

    References
    ----------
    Hestenes and Stiefel (1952).

    Examples
    --------
    >>> from fewview.filters import ConjugateGradient
    >>> from fewview.pipeline import Identity, Image
    >>> ConjugateGradient(2 * Identity(), Image([[2.0, 6.0]])).update().array.tolist()
    [[[1.0, 3.0]]]
    """

    operator: Parameter[Operator | LinearFilter] = Parameter(check=_operator)
    rhs: Input = Input(default=None)
    initial: Input = Input(default=None, optional=True, kw_only=True)
    iterations: Parameter[int] = Parameter(default=100, check=checks.at_least(1), kw_only=True)
    tolerance: Parameter[float] = Parameter(default=1e-6, check=checks.non_negative, kw_only=True)
    preconditioner: Parameter[Operator | LinearFilter | None] = Parameter(
        default=None, check=_operator, kw_only=True
    )

    def compute(self, rhs: Image, initial: Image | None) -> Image:
        A, M = self.operator, self.preconditioner
        x, r = initial, rhs if initial is None else now(rhs - A(initial))
        goal, rr = self.tolerance**2 * squared(rhs.array), squared(r.array)
        d, rz = None, 1.0
        for iteration in range(1, self.iterations + 1):
            if rr <= goal:
                break
            z = r if M is None else now(M(r))
            rz, previous = rr if M is None else dot(r.array, z.array), rz
            d = z if d is None else now(z + rz / previous * d)
            del z
            Ad = now(A(d))
            if (curvature := dot(d.array, Ad.array)) <= 0:
                if iteration == 1 and initial is None and curvature < 0:
                    raise InputError("The operator is not positive. Solve A.T @ A in its place.")
                break  # What is left of the residual is rounding.
            step = rz / curvature
            r = now(r - step * Ad)
            del Ad
            x = now(step * d if x is None else x + step * d)
            rr = squared(r.array)
            values = {"iteration": iteration, "residual": rr**0.5}
            self.notify("iteration", iteration / self.iterations, values)
        return now(0 * rhs) if x is None else x
