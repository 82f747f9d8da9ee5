"""What a new process sees: a quiet import, the 64-bit switch and the demo command."""

from sipjax import __main__ as demo
from sipjax import problems

IMPORT = """
import jax, sipjax as sip, sipjax.apps, sipjax.plot, sipjax.problems, sys
sip.Problem(sum, [sip.ForAll(sip.Interval(0, 1), max)], bounds=(0, 1))
assert jax.config.jax_enable_x64
assert not {"jaxopt", "matplotlib", "distributed"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
"""


def test_import_is_silent_and_starts_no_backend(python):
    done = python("-W", "error", "-c", IMPORT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_plain_solve_loads_nothing_that_it_does_not_use(python):
    script = """
import sys, sipjax as sip
hill = sip.ForAll(sip.Ball([0, 0], 1), lambda x, t: t[0] - (t @ t) ** 2 - x)
assert sip.solve(sip.Problem(lambda x: x, [hill]), 0.0).success
assert sip.apps.fir(9, [0, 0.1, 0.3, 0.5], [1, 0]).result.success
assert "certify" in dir(sip)
print({"equinox", "jax.extend", "optax", "scipy.linalg", "sipjax._proof"} & set(sys.modules))
"""
    assert python("-c", script).stdout == "set()\n"


def test_a_first_derivative_may_be_taken_inside_jit(python):
    script = """
import jax, sipjax as sip
def least(p):
    hump = sip.ForAll(sip.Interval(0, 1), lambda x, t: p * t * (1 - t) - x)
    return sip.solve(sip.Problem(lambda x: x, [hump]), 0.0).fun
with jax.checking_leaks():
    jax.make_jaxpr(least)(1.0)
print(f"{jax.grad(least)(2.0):.6f}")
"""
    assert python("-c", script).stdout == "0.250000\n"


def test_solve_refuses_32_bit_mode(python):
    script = "import sipjax as sip; sip.solve(sip.Problem(sum, []), [0.0])"
    assert "JAX_ENABLE_X64" in python("-c", script, JAX_ENABLE_X64="0").stderr.splitlines()[-1]


def test_the_demo_solves_without_a_warning(python):
    done = python("-W", "error", "-m", "sipjax", "bank-ar1-4")
    assert (done.returncode, done.stderr) == (0, "")
    assert "SOLVED" in done.stdout
    assert "-1.9657967" in done.stdout


def test_the_demo_names_its_method(capsys):
    assert demo.main(["7.3", "--method", "proximal", "--as-published"]) == 0
    assert capsys.readouterr().out.startswith("The proximal method of the thesis, as published.")


def test_the_demo_lists_and_fails(capsys, monkeypatch):
    assert demo.main(["--list"]) == 0
    assert capsys.readouterr().out.split() == problems.names()
    assert set(demo.QUICK_SELECTION) <= set(problems.names())
    solve = demo.solve
    monkeypatch.setattr(demo, "solve", lambda *args, method: solve(*args, max_steps=2))
    assert demo.main(["tfi2"]) == 1
    assert "max_steps" in capsys.readouterr().err
