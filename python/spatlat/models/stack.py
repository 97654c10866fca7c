"""The model of a stack of images."""

from spatlat.models.base import Model
from spatlat.models.stacks.law import StackLaw


class Stack(Model):
    """Dates or bands as the variables of one field in the plane, with a cross-spectrum in space.

    Each image borrows its detail from those that resemble it, scale by scale, however far apart
    their dates are. The model is for filling gaps: its many parameters have no standard errors.
    `fit` takes `layers=`, as `fill` does, and the options `rounds` and `seed` of its stochastic EM.
    """

    _law: StackLaw

    def __init__(self) -> None:
        self._law = StackLaw(self)

    def __repr__(self) -> str:
        return "Stack()"
