import numpy as np
import pytest

import jaxbtd
from jaxbtd._signals.separate import Separated


def separated(samples, count, dtype=float):
    sources = np.random.default_rng(0).standard_normal((samples, count)).astype(dtype)
    table = np.full((count, 1), 0.25)
    return Separated(
        sources,
        np.eye(3, count, dtype=dtype),
        np.ones(count, int),
        table,
        table,
        table,
        np.zeros(3),
        True,
        0.1,
        100.0,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("samples", "count", "dtype", "panels"), [(9, 1, complex, 3), (9000, 2, float, 8), (9, 0, float, 0)]
)
def test_each_source_has_a_row(samples, count, dtype, panels):
    figure = jaxbtd.plot.sources(separated(samples, count, dtype), names=["a", "b", "$\\c$"])
    assert len(figure.axes) == panels and figure._repr_png_().startswith(b"\x89PNG")


def test_other_input_is_refused():
    with pytest.raises(TypeError, match=r"jaxbtd\.separate returned"):
        jaxbtd.plot.sources(np.ones((9, 2)))
    with pytest.raises(ValueError, match="3 sensors"):
        jaxbtd.plot.sources(separated(9, 1), names=["a"])
