"""A stage is a function of an array and the context.

It returns its output and its pullback, which is the map from a derivative with respect to the output to the one with
respect to the input.
"""

from collections.abc import Callable

from lgf_fem.core.ranks import Array
from lgf_fem.optim.context import Context

type Pullback = Callable[[Array], Array]
type Stage = Callable[[Array, Context], tuple[Array, Pullback]]
# A stage that is the same in every context.
type Map = Callable[[Array], tuple[Array, Pullback]]


def in_any_context(function: Map) -> Stage:
    return lambda array, context: function(array)
