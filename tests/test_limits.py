"""Sizes beyond a limit are refused at once, in a process whose memory and time are capped."""

import json
import sys

import pytest
from helpers import run

from dolfinx_iga2.support import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

SCRIPT = """
import json, resource, sys
from mpi4py import MPI
import numpy as np
import dolfinx_iga2 as iga
from helpers import cantilever, classical, small_rve, space

rubber, rve = classical(1.0), small_rve()
problem, stress, t = cantilever(rve)
mesh, cube = stress.u.function_space.mesh, iga.box([0] * 3, [1] * 3, 2)
many = np.broadcast_to(np.eye(2), (10**9, 2, 2))
used = resource.getrusage(resource.RUSAGE_SELF)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(used.ru_utime + used.ru_stime) + 60,) * 2)
outcomes = {}
for call in json.loads(sys.argv[1]):
    try:
        eval(call)
        outcomes[call] = "accepted"
    except Exception as error:
        kind = ValueError if isinstance(error, ValueError) else type(error)
        outcomes[call] = f"{kind.__name__}: {error}"
print(json.dumps(outcomes))
"""
TOO_LARGE = [
    "iga.box([0] * 3, [1] * 3, 500)",
    "iga.box(0, 1, 10**9)",
    "iga.box((0, 0), (1, 1), 10**30)",
    "space(iga.box([0] * 3, [1] * 3, 100))",
    "cube.refine(10**6)",
    "cube.elevate(48)",
    "cube.elevate(10**9)",
    "iga.box([0] * 3, [1] * 3, 2, degree=50)",
    "iga.Patch([[0] * 51 + [1] * 51], 50, np.linspace(0, 1, 51))",
    "space(cube, degree=50)",
    "space(iga.box([0] * 3, [1] * 3, 40), degree=10, continuity=0)",
    "iga.functionspace(mesh, (1000, 1000))",
    "iga.to_lagrange(stress.u, degree=50)",
    "iga.evaluate(stress.u, [[0.1, 0.1]], derivative=50)",
    "iga.evaluate(stress.u, many[:, 0])",
    "iga.RVE(rubber, cells=(2, 2), degree=50)",
    "iga.RVE(rubber, cells=(2, 2, 2), degree=50)",
    "iga.RVE(rubber, cells=(10**9, 2))",
    "iga.RVE(rubber, cells=24, boundary='periodic', solver='direct')",
    "iga.RVE(rubber, cells=256, degree=1)",
    "iga.RVE(rubber, np.broadcast_to(0, (5000,) * 3), cells=4)",
    "rve.homogenize(many)",
    "rve.homogenize(many[: 10**6])",
    "rve.reduced().homogenize(many)",
    "iga.Hyperelastic(rubber)(many)",
    "problem.solve(t, 10**9)",
    "problem.solve(t, range(10**9))",
    "iga.HomogenizedStress(iga.Function(space(iga.box([0] * 3, [1] * 3, 24), (3,))), rve)",
]
LARGEST = [
    "iga.RVE(rubber, cells=(2, 2), degree=20).moduli()",
    "iga.box(0, 1, 3, degree=10).elevate(10)",
    "space(cube, degree=10)",
    "iga.evaluate(stress.u, [[0.1, 0.1]], derivative=10)",
]


def test_sizes_beyond_a_limit_are_refused_and_those_at_it_work():
    outcomes = json.loads(run("-c", SCRIPT, json.dumps(TOO_LARGE + LARGEST)).stdout)
    unrefused = {
        call: outcome
        for call, outcome in outcomes.items()
        if not (outcome.startswith("ValueError") and "the limit is" in outcome)
    }
    assert unrefused == dict.fromkeys(LARGEST, "accepted")


@pytest.mark.parametrize(("controller", "limit", "usage", "cache"), limits._CGROUP_FILES)
def test_a_container_has_what_its_limit_leaves(
    tmp_path, monkeypatch, controller, limit, usage, cache
):
    folder = tmp_path / controller
    folder.mkdir(exist_ok=True)
    for name, text in {
        limit: "500000000",
        usage: "400000000",
        "memory.stat": f"{cache} 100000000",
    }.items():
        (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    limits.require_memory(1.5e8, "this", "less")
    with pytest.raises(ValueError, match="the limit is the 0.2 GB"):
        limits.require_memory(2e8, "this", "less")
