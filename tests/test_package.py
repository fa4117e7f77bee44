"""The package as a whole: its layers, its import, its wheel and its manual."""

import ast
import graphlib
import re
import shutil
import zipfile

import pytest
from helpers import ROOT, run

import dolfinx_iga2 as iga

LAYERS = [
    "support",
    "splines",
    "fem",
    "contract",
    "laws",
    "linalg",
    "cell",
    "reduced",
    "macro",
    "io",
    "tensors",
    "inelastic",
    "materials",
    "microstructures",
    "asymptotic",
    "rve",
    "loadpath",
]
# The modules of a layer that a later one may import, where that is not all of them.
VISIBLE = {
    ("macro", "cell"): set(),
    ("macro", "reduced"): set(),
    ("macro", "linalg"): set(),
    ("reduced", "linalg"): set(),
    ("reduced", "cell"): {"problem", "solver", "state", "points", "fields"},
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path))
    for path in (ROOT / "dolfinx_iga2").rglob("*.py")
    if path.name != "__init__.py"
}


def own_imports(module):
    """The package's modules that one imports anywhere, under TYPE_CHECKING or in a function too."""
    names = {name for name in MODULES[module] if name.startswith("dolfinx_iga2")}
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


@pytest.mark.parametrize("module", MODULES)
def test_imports_follow_the_layers(module):
    layer = module.split(".")[1]
    for other in own_imports(module):
        _, lower, *rest = other.split(".")
        assert LAYERS.index(lower) <= LAYERS.index(layer), other
        assert set(rest) <= VISIBLE.get((layer, lower), set(rest)), other
    for name in MODULES[module]:
        top = name.split(".")[0]
        assert layer != "splines" or top not in ("dolfinx", "ufl", "basix", "mpi4py")
        assert module.endswith("backend") or not name.startswith(("ffcx", "dolfinx.cpp"))
        assert top != "dolfinx_solver"
        assert top != "dolfinx_iga2" or "._" not in name


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: own_imports(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        ("raise ModuleNotFoundError('no dolfinx')", "cannot be imported"),
        ("__version__ = '0.9.0'", "0.9.0 is not supported"),
        (
            "__version__ = '0.11.0'; from numpy import complex128 as default_scalar_type",
            "complex128",
        ),
    ],
)
def test_import_says_what_to_do_about_dolfinx(tmp_path, stand_in, message):
    (tmp_path / "dolfinx.py").write_text(stand_in)
    error = run("-c", "import dolfinx_iga2", cwd=tmp_path, check=False).stderr.splitlines()[-1]
    assert error.startswith("ImportError")
    assert message in error
    assert "[binary]" in error


def test_wheel_holds_all_that_a_solve_needs(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "dolfinx_iga2", source / "dolfinx_iga2")
    for name in ("pyproject.toml", "README.md", "COPYING", "COPYING.LESSER"):
        shutil.copy(ROOT / name, source)
    run("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "dolfinx_iga2/py.typed" in wheel.namelist()
        assert any(name.endswith("COPYING.LESSER") for name in wheel.namelist())
        wheel.extractall(tmp_path / "site")
    script = (
        "import dolfinx_iga2 as iga; print(iga.__file__); "
        "rve = iga.RVE(iga.materials.neo_hooke(2.0, 3.0), cells=(2, 2)); "
        "print(rve.reduced().homogenize([[1, 0.1], [0, 1]]).P[0, 1])"
    )
    location, shear = run("-c", script, cwd=tmp_path / "site").stdout.split()
    assert location.startswith(str(tmp_path.resolve()))
    assert float(shear) == pytest.approx(0.2)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    assert run("-W", "error::UserWarning", script, cwd=tmp_path).returncode == 0


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    listed = (ROOT / "docs" / "api.md").read_text()
    for name in (
        *iga.__all__,
        *iga.materials.__all__,
        *iga.microstructures.__all__,
        *iga.tensors.__all__,
    ):
        assert re.search(rf"`(iga\.)?{name}\b", listed), name
