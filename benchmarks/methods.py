"""Error against time for the four methods, the cost of all sensitivities, and a kernel with a jump."""

import sys

from common import in_new_process, peak_megabytes, seconds, side_by_side

import epicycle as ec


def four_methods(model):
    truth, unit = ec.r0(model, rtol=1e-12).value, seconds(lambda: ec.r0(model), 21)
    for method in ("floquet", "discretization", "fourier", "perturbation"):
        cells = []
        for rtol in (1e-2, 1e-5, 1e-8):
            result = ec.r0(model, method=method, rtol=rtol)
            cost = seconds(lambda method=method, rtol=rtol: ec.r0(model, method=method, rtol=rtol))
            cells.append(f"rtol {rtol:.0e}: error {abs(result.value / truth - 1):.0e} in {cost / unit:.1f}")
        print(f"{method:15}", " | ".join(cells))
    print("(times in units of one default R0)")


def kernel_with_a_jump():
    model = ec.load("fixed-infectious-period")
    cost, result = seconds(lambda: ec.r0(model)), ec.r0(model)
    print(f"kernel with a jump: error {result.error:.0e} in {cost:.3f} s and {peak_megabytes():.0f} MB")


if len(sys.argv) > 1:
    kernel_with_a_jump()
else:
    chikungunya = ec.load("chikungunya-reunion")
    four_methods(chikungunya)
    every, one = side_by_side(lambda: ec.sensitivity(chikungunya), lambda: ec.r0(chikungunya), 31)
    print(f"all {len(chikungunya.parameters)} elasticities cost {every / one:.1f} R0s")
    in_new_process("kernel")
