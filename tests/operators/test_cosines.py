import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from tomo.operators.preconditioners.cosines import cosine_transform

# Every depth of folding, odd lengths at each depth, and one that is left to the FFT.
LENGTHS = st.integers(1, 26) | st.sampled_from([64, 67, 96, 160])


@pytest.mark.parametrize(("dtype", "error"), [("f4", 1e-5), ("f8", 2e-14)])
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(LENGTHS, min_size=2, max_size=2), st.integers(1, 3), st.booleans(), st.data())
def test_it_is_scipys_transform(threaded, dtype, error, shape, width, back, data):
    values = np.random.default_rng(0).standard_normal((*shape, width), dtype)
    axes, given = data.draw(st.sampled_from([[0], [1], [0, 1]])), values.copy()
    expected = fft.dctn(values.astype(float), 3 if back else 2, axes=axes, norm="ortho")
    found = cosine_transform(values, axes, back=back, overwrite=False)
    assert found.dtype == dtype
    assert_allclose(found, expected, 0, error)
    assert_array_equal(values, given)
    assert_array_equal(cosine_transform(values, axes, back=back, overwrite=True), found)
