"""The gradient of a long run fits in little memory, by each route."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
import jax
import jaxtaufe as jt
from jaxtaufe._analysis.gradients import expectation

model, times = jt.load("bimodal-switch"), [100, 200]
settings = {"replicas": 4096, "seed": 0, "dt": 0.02}


def protein(counts):
    return counts[-1, 1]


def mean(parameters):
    return jt.expectation(model.with_params(**parameters), protein, times, **settings)


if sys.argv[1] == "sensitivity":
    gradient = jt.sensitivity(model, protein, times, **settings).gradient
else:
    expectation._MOST_CARRIED_ENTRIES = 0
    gradient = jax.jit(jax.grad(mean))(dict(model.parameters))
assert len(gradient) == 10 and gradient["b2"] > 0
# The peak that getrusage gives would include the parent's.
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


@pytest.mark.validation
@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read from /proc.")
@pytest.mark.parametrize("route", ["sensitivity", "reverse mode"])
def test_4096_replicas_over_ten_thousand_steps_need_under_2_gb(route):
    done = subprocess.run([sys.executable, "-c", SCRIPT, route], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    peak = 1024 * int(done.stdout)
    print(f"{route}: {peak / 1e9:.2f} GB")
    assert peak < 2e9
