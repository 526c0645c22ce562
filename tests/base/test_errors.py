"""The checks that raise InputError."""

import pytest

from etlgym import InputError
from etlgym.base.errors import check_number


@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "1", True, None, 10**400])
def test_bad_numbers_are_refused_by_name(value):
    with pytest.raises(InputError, match="speed must be"):
        check_number("speed", value)
