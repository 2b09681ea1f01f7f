from types import SimpleNamespace

import numpy as np
import pytest

from dynsem.inference.overall.moments import Group
from dynsem.inference.overall.projection import residual_projections
from dynsem.model.levels import BETWEEN, WITHIN


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_direction_that_the_within_level_barely_sees_gives_the_between_level_no_degree_of_freedom(is_shared):
    """As a day level's lag may be. The last moment is the between level's, and the last parameter saturates it."""
    slopes = np.array([[1, 1, 0], [0, 1e-3, 0], [0, 0, 0], [0, 0, 0], [0, 100, 1]])
    none = np.zeros((5, 0))
    levels = [SimpleNamespace(values=np.zeros(size), n=1, level=level) for size, level in ((4, WITHIN), (1, BETWEEN))]
    group = Group(levels, *((none, slopes) if is_shared else (slopes, none)), [], False)

    for projection in residual_projections([group]).values():
        assert projection.df == 2
        np.testing.assert_allclose(projection.times([np.ones(5)])[0], [0, 0, 1, 1, 0], atol=1e-9)
