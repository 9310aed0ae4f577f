import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from lgf_fem.core.roots import root

SHAPES = [math.tanh, math.sinh, lambda x: x + x**3, lambda x: max(min(x, 0.01), -3.0), lambda x: math.expm1(5 * x)]


@given(st.sampled_from(SHAPES), st.floats(-1, 1), st.floats(1.1, 9), st.sampled_from([1.0, -1e-30, 1e30]))
def test_it_finds_the_root_in_about_as_few_calls_as_brents_method(shape, wanted, reach, scale):
    calls = []

    def function(x):
        calls.append(x)
        return scale * shape(x - wanted)

    assert root(function, -reach, 2.0, 1e-13) == pytest.approx(wanted, abs=1e-13)
    ours = len(calls)
    assert ours <= 6 + 1.5 * brentq(function, -reach, 2.0, xtol=1e-13, full_output=True)[1].function_calls


def test_it_refuses_ends_of_one_sign():
    with pytest.raises(ValueError, match="no change of sign"):
        root(math.cos, 0.0, 1.0, 1e-9)
