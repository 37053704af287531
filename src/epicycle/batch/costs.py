"""Which way through a batch is the quickest, by rough costs from the size of the model and from what is cached.

    the general solver         nothing to compile, and tens of milliseconds for each problem
    the general kernel         compiled once for all models, and about a hundred times as fast
    the model's own kernel     up to ten times as fast again for a small model, but compiled for each

No clock has a say. A choice only ever makes itself cheaper, by filling the cache, so a repeated command chooses alike.
All the costs are in seconds, empirical, and need only be right within a factor of about 3.
"""

from __future__ import annotations

from collections.abc import Callable

from epicycle.errors import EpicycleError, option_name
from epicycle.linear.plan import plan_of
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel

_FINEST_RTOL = 1e-10
"""Below this, the rounding of thousands of steps would count."""
_MOST_ENTRIES = 64
"""A model's own kernel has each entry of F and V written out. With 88, as for 8 ages, it is the slower even warm."""
_LOADING = 1.0
"""Importing Numba, and reading a kernel from the cache."""
_COMPILING_GENERAL = 4.0
_REUSES = 4
"""A kernel is kept, and a batch is seldom run just once. So a run bears only a share of the compiling."""
_PART_SECONDS = 2.0
"""The time for one part of a batch in the general kernel: little to lose, and much more than its setting up."""
_SMALLEST_PART = 64


def _entries(model: InnerModel) -> int:
    try:
        return len(plan_of(model.structure).rows)
    except EpicycleError:
        return 0  # Each problem will say what is wrong.


def _has_orbit(model: InnerModel) -> bool:
    if not _entries(model):
        return False
    demography = plan_of(model.structure).demography
    return demography.timing.varies or bool(demography.pulses.matter.any())


def has_repeating_pulses(model: InnerModel) -> bool:
    """Only the general kernel takes them."""
    return any(flow.pulse and not flow.pulse.once for flow in model.structure.flows)


def _in_general_solver(model: InnerModel) -> float:
    return 0.01 + 4e-4 * _entries(model) + (0.03 if _has_orbit(model) else 0.0)


def _in_general_kernel(model: InnerModel) -> float:
    return 5e-5 + 4e-6 * _entries(model) + (3e-4 if _has_orbit(model) else 0.0)


def _compiling_own(model: InnerModel) -> float:
    entries = _entries(model)
    return 1.5 + 0.05 * entries + 1e-3 * entries**2 + (2.5 if _has_orbit(model) else 0.0)


def _compiling_general() -> float:
    from epicycle.compiled import cache, propagator

    return 0.0 if cache.has_kernel(propagator.propagate) else _COMPILING_GENERAL


def obstacle(model: AnyModel, rtol: float) -> str:
    """Why no kernel can take this model, to follow "as", or nothing."""
    if model.kind != "ode":
        return f"a {model.kind} model has no compiled kernel"
    if isinstance(model, GroupedModel) and model.is_large:
        return "the model is too large for a compiled kernel"
    if model.structure.has_fixed_stages:
        return "the compiled kernels take no fixed stages"
    if rtol < _FINEST_RTOL:
        return f"the compiled kernels take no {option_name('rtol')} below {_FINEST_RTOL:g}"
    return ""


def why_not_compiled(model: AnyModel, rtol: float) -> str:
    """For a batch that is not `worth_compiling`."""
    return obstacle(model, rtol) or "they are too few to repay compiling"


def worth_compiling(model: AnyModel, count: int, rtol: float) -> bool:
    """Whether a kernel is quicker than the general solver for `count` problems."""
    if obstacle(model, rtol):
        return False
    spare = count * _in_general_solver(model.written_out) - _LOADING
    # The cache is asked last, since that imports Numba.
    return spare > 0 and (spare > _COMPILING_GENERAL / _REUSES or not _compiling_general())


def may_have_own_kernel(model: InnerModel) -> bool:
    return _entries(model) <= _MOST_ENTRIES and not has_repeating_pulses(model)


def own_kernel_pays(model: InnerModel, count: int, is_cached: Callable[[], bool]) -> bool:
    """Whether the model's own kernel is quicker than the general one for `count` problems."""
    saving = _REUSES * count * _in_general_kernel(model)
    return saving > _compiling_own(model) or is_cached() or saving + _compiling_general() > _compiling_own(model)


def part_size(model: AnyModel, most: int) -> int:
    """How many problems go to the kernels at once. The cache has no say, so a resumed batch has the same parts."""
    if not isinstance(model, InnerModel) or may_have_own_kernel(model):
        return most
    return min(max(int(_PART_SECONDS / _in_general_kernel(model)), _SMALLEST_PART), most)
