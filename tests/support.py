"""Reference cases, and oracles that share no code with the package."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import newton

import epicycle as ec

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())


def case(name):
    """A bundled example, or a reference case that is none."""
    path = CASES / f"{name}.toml"
    return ec.load(path if path.exists() else name)


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the publishers' data files are not beside this checkout")
    return path


def model_text(flows, infected=("I",), head='time_unit = "year"', **tables):
    lines = [head, f"infected = {json.dumps(list(infected), ensure_ascii=False)}"]
    if flows:
        tables["flows"] = flows if isinstance(flows, dict) else {f"f{i}": flow for i, flow in enumerate(flows)}
    for name, entries in tables.items():
        lines += [
            f"[{name}]",
            *(f"{json.dumps(key)} = {json.dumps(value)}" for key, value in entries.items()),
        ]
    return "\n".join(lines) + "\n"


def build(*arguments, **tables):
    return ec.loads(model_text(*arguments, **tables))


def one_stage(birth, death="1", **tables):
    """Its R0 is exactly mean(birth) / mean(death)."""
    return build({"infection": f"-> I : ({birth}) * I", "recovery": f"I -> : ({death}) * I"}, **tables)


def log_multiplier(matrix, edges):
    size = len(matrix(0.0))
    product, log_scale = np.eye(size), 0.0
    for left, right in pairwise(edges):
        inset = 1e-13 * edges[-1]

        def slope(t, y, left=left, right=right, inset=inset):
            return (matrix(min(max(t, left + inset), right - inset)) @ y.reshape(size, size)).ravel()

        end = solve_ivp(slope, (left, right), product.ravel(), "DOP853", rtol=3e-14, atol=1e-22, first_step=1e-9)
        assert end.success
        product = end.y[:, -1].reshape(size, size)
        log_scale += np.log(product.max())
        product = product / product.max()
    return log_scale + np.log(np.abs(np.linalg.eigvals(product)).max())


def slow_r0(new, out, edges, near):
    """R0 by an explicit Runge-Kutta method inside the secant method, whose error is the square of its last step."""
    return newton(
        lambda r: log_multiplier(lambda t: new(t) / r - out(t), edges),
        near,
        x1=near * (1 + 5e-8),
        tol=1e-300,
        rtol=1e-7,
    )


def assert_honest(result, truth, slack=0.0, rtol=1e-8):
    """The stated error bounds the true one, and meets the tolerance. `slack` is the oracle's own error."""
    assert abs(result.value - truth) <= result.error + slack * abs(truth)
    assert result.error <= rtol * abs(truth)


def more(*cases):
    """Further cases for `parametrize`, which run only with `-m more`. A tuple is the arguments of one."""
    return [pytest.param(*(each if isinstance(each, tuple) else [each]), marks=pytest.mark.more) for each in cases]
