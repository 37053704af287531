"""One R0: against the SciPy recipe, by size of model, and from a cold start."""

import subprocess
import sys

from common import in_new_process, peak_megabytes, scipy_recipe, seconds, side_by_side

import epicycle as ec


def against_recipe():
    model, betas = ec.load("chikungunya-reunion"), iter(0.2 + k / 5000 for k in range(1000))
    truth = ec.r0(model, rtol=1e-12).value
    ours, recipe = side_by_side(
        lambda: ec.r0(model.with_parameters(beta=next(betas))).value,
        lambda: scipy_recipe(next(betas)),
        25,
        15,
    )
    print(f"epicycle {ours * 1e3:.2f} ms, error {abs(ec.r0(model).value / truth - 1):.0e}")
    print(f"recipe {recipe * 1e3:.1f} ms, error {abs(scipy_recipe() / truth - 1):.0e}: ratio {recipe / ours:.1f}")


def groups(size, everyone):
    """SEI in size / 2 groups, each infected by its two neighbours, or by everyone."""
    count = size // 2
    lines = [
        'time_unit = "day"',
        f"infected = {[f'{stage}{g}' for g in range(count) for stage in 'EI']}",
        "[flows]",
    ]
    for g in range(count):
        others = range(count) if everyone else [(g - 1) % count, (g + 1) % count]
        force = " + ".join(f"{0.1 / len(others) * (1 + (g + h) % 3)} * I{h}" for h in others)
        lines += [
            f'infection{g} = "-> E{g} : (1 + 0.6 * cos(2*pi*t/period - {g / count})) * (0.2 * I{g} + {force})"',
            f'onset{g} = "E{g} -> I{g} : 0.25 * E{g}"',
            f'recovery{g} = "I{g} -> : {0.15 + 0.05 * g / count} * I{g}"',
        ]
    return "\n".join(lines)


def by_size(size, everyone):
    model = ec.loads(groups(size, everyone))
    first, again = seconds(lambda: ec.r0(model), 1), seconds(lambda: ec.r0(model), 1)
    mixing = "all to all" if everyone else "in a ring"
    print(f"{size} infected, {mixing}: {first:.3f} s, then {again:.3f} s, {peak_megabytes():.0f} MB")


def cold_start():
    def run(*arguments):
        return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))

    baseline = run("-c", "import scipy.integrate")
    for name in ("chikungunya-reunion", "plague-bombay", "dengue-temperature"):
        print(f"cold r0 {name}: {run('-m', 'epicycle', 'r0', name) / baseline:.2f} times importing scipy.integrate")


if len(sys.argv) > 1:
    by_size(int(sys.argv[1]), sys.argv[2] == "True")
else:
    against_recipe()
    for job in ((4, False), (20, False), (200, False), (200, True)):
        in_new_process(*job)
    cold_start()
