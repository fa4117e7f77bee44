"""What has been released keeps working: names, arguments, defaults, flags and stored files."""

import functools
import inspect
import re
import shutil

import numpy as np
import pytest
from helpers import DATA, ROOT, cantilever, reference, relative, run, small_rve, space
from resumable import two_levels

import dolfinx_iga2 as iga

RELEASED = reference("api")


def parameters(name):
    """[name, kind, default] of each parameter; the default is None where there is none."""
    function = functools.reduce(getattr, name.split("."), iga)
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_released_calls_keep_their_arguments_and_defaults(name):
    released, current = RELEASED["calls"][name], parameters(name)
    # An argument that was required may get a default.
    required = {p[0] for p in released if p[2] is None}
    current = [[*p[:2], None] if p[0] in required else p for p in current]
    positional = [p for p in released if p[1].startswith("POSITIONAL")]
    assert current[: len(positional)] == positional
    assert all(p in current for p in released)
    assert all(p[2] is not None or p[1].startswith("VAR") for p in current if p not in released)


def test_released_names_and_attributes_exist():
    assert set(RELEASED["names"]) <= set(iga.__all__)
    rve = small_rve()
    _, stress, _ = cantilever(rve)
    V = space(iga.box((0, 0), (1, 1), 2))
    objects = {
        "Patch": V.mesh.patch,
        "mesh": V.mesh,
        "dirichletbc": iga.dirichletbc(0.0, "left", V),
        "RVE": rve,
        "ReducedRVE": rve.reduced(),
        "MicroFields": stress.micro([0, 0]),
        "HomogenizedStress": stress,
        "History": iga.History(),
        "Checkpoint": iga.Checkpoint("unused.npz"),
    }
    for kind, attributes in RELEASED["attributes"].items():
        assert [name for name in attributes if not hasattr(objects[kind], name)] == [], kind


@pytest.mark.parametrize("demo", RELEASED["flags"])
def test_demos_keep_their_flags(demo):
    usage = run(ROOT / "demos" / demo, "--help").stdout
    assert set(RELEASED["flags"][demo]) <= set(re.findall(r"--[a-z-]+", usage))


@pytest.mark.parametrize(("kind", "accuracy"), [("rve", 1e-9), ("reduced", 1e-6)])
def test_checkpoints_of_cells_in_format_version_1_resume(tmp_path, kind, accuracy):
    shutil.copy(DATA / f"checkpoint-v1-{kind}.npz", tmp_path / "old.npz")
    resumed = two_levels(tmp_path / "old.npz", kind)
    assert resumed["steps"] == 1
    assert relative(resumed["tip"], two_levels(tmp_path / "new.npz", "rve")["tip"]) < accuracy
    assert np.array_equal(resumed["loads"], [0.6, 0.8])
