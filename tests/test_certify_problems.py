"""Every test problem is proved feasible at its solution."""

import pytest

import sipjax as sip
from sipjax import problems


@pytest.mark.parametrize("name", problems.names())
def test_the_solution_is_proved(name):
    example = problems.get(name)
    result = sip.solve(example.problem, example.x0)
    assert result.success, result.message
    certificate = sip.certify(example.problem, result.x)
    assert certificate.proved, certificate.message
    assert result.max_violation - 1e-11 <= certificate.upper_bound <= 0
