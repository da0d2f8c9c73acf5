"""What a class declares: parameters, inputs, their former names, and their documentation."""

import inspect
import pickle

import numpy as np
import pytest

from fewview.pipeline import Filter, Image, Parameter
from fewview.pipeline.parameter import Alias
from fewview.pipeline.process import Process

ONES = Image(np.ones((2, 3, 4)), spacing=0.5)


class Term(Process):
    weight = Parameter(1.0)


class Weighted(Filter):
    """Scale.

    Parameters
    ----------
    image : Node
        What is scaled.

        A second paragraph.
    factor, terms : float
        By how much.
    """

    factor = Parameter(2.0)
    terms = Parameter(())
    gain = Alias("factor")

    def compute(self, image):
        return image.array * self.factor * sum(term.weight for term in self.terms or [Term()])


def test_a_former_name_works_wherever_the_present_one_does():
    step = Weighted(ONES, gain=3)
    assert step.factor == step.gain == 3 and step(gain=4).factor == 4
    step.update()
    step.gain = 5
    assert step.update().array.max() == 5 and list(step.parameters) == ["factor", "terms"]
    assert inspect.signature(Weighted).parameters["gain"].kind is inspect.Parameter.KEYWORD_ONLY
    with pytest.raises(TypeError, match="only one"):
        Weighted(gain=1, factor=2)


def test_a_change_to_a_part_in_a_tuple_makes_its_holder_stale():
    term = Term(3.0)
    step = Weighted(ONES, 1, [term, term(weight=4.0)])
    assert step.update().array.max() == 7 and not step.stale
    term.weight = 5.0
    assert step.update().array.max() == 9
    assert repr(pickle.loads(pickle.dumps(step)).terms) == "(Term(weight=5.0), Term(weight=4.0))"


def test_a_docstring_inherits_the_entries_that_it_lacks():
    class Undocumented(Weighted):
        pass

    class Shifted(Undocumented):
        """Shift too.

        Parameters
        ----------
        shift : float
            In mm.
        factor : int
            Whole.

        Returns
        -------
        Image
        """

        shift = Parameter(0.0)

    class Brief(Weighted):
        """Brief."""

    assert Undocumented.__doc__ is None
    assert Brief.__doc__ == Weighted.__doc__.replace("Scale.", "Brief.")
    assert Shifted.__doc__ == (
        "Shift too.\n\nParameters\n----------\n"
        "image : Node\n    What is scaled.\n\n    A second paragraph.\nfactor : int\n    Whole.\n"
        "terms : float\n    By how much.\nshift : float\n    In mm.\n\nReturns\n-------\nImage"
    )
