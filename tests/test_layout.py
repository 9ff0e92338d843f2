"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
import importlib.util
import shutil
import subprocess
import sys

import pytest

from tests.helpers import DATA, ROOT

PACKAGE = ROOT / "jaximp"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}
FOLDERS = sorted({path.parent for path in MODULES.values()})
MAY_IMPORT = {
    "core": set(),
    "model": {"core"},
    "parallel": {"core"},
    "analysis": {"core", "parallel"},
    "plot": {"core", "parallel", "analysis"},
    "proof": {"core", "model", "analysis"},
    "cli": {"core", "model", "parallel", "analysis", "plot", "proof"},
}
SOLVER_LIBRARIES = {"jax", "diffrax", "equinox", "optimistix", "optax", "scipy", "contourpy"}
# Where flights are made and equations solved. Only these names from there hold no solver.
MACHINERY = """core.integrate core.compile core.jacobian core.poincare core.linalg core.paths
core.switching core.impulses core.legs core.shared_flight core.pointwise
analysis.sections analysis.limits.follow analysis.limits.regime analysis.saddles.secant
analysis.cycles.find analysis.cycles.shooting analysis.cycles.scan analysis.equilibria.roots
analysis.saddles.manifolds analysis.saddles.search analysis.saddles.splitting
analysis.continuation.arclength analysis.continuation.fixed_points analysis.attractors.lyapunov
analysis.optimize.multistart analysis.optimize.problem analysis.optimize.lagrangian
analysis.optimize.kkt analysis.optimize.optimum parallel.rows parallel.batch parallel.sweep"""
HARMLESS = {"set_up_process", "doubt_start"}
HARMLESS |= {"Path", "Threshold", "Optimum", "Objective"}


def imports(module):
    """Each (module, name) that is imported anywhere in the file, inside functions too."""
    path = MODULES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                yield (inner, None) if inner in MODULES else (source, alias.name)


def layer(module):
    return [*module.split("."), None][1] if module.startswith("jaximp") else None


def modules_of(*layers):
    return [module for module in MODULES if layer(module) in layers]


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_imports_run_one_way(name):
    for module in modules_of(name):
        used = {layer(source) for source, _ in imports(module)} & MAY_IMPORT.keys()
        assert used <= MAY_IMPORT[name] | {name}, module
        # The public names reach every layer.
        assert name == "cli" or ("jaximp", None) not in imports(module), module


def test_there_is_no_circle_of_imports():
    graph = {module: {source for source, _ in imports(module)} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_the_command_line_and_the_pictures_use_no_integrator_or_solver():
    machinery = {f"jaximp.{name}" for name in MACHINERY.split()}
    assert machinery <= MODULES.keys()
    for module in modules_of("cli", "plot"):
        for source, name in imports(module):
            assert source.split(".")[0] not in SOLVER_LIBRARIES, module
            inside = source in machinery or source.rpartition(".")[0] in machinery
            assert not inside or name in HARMLESS, f"{module} imports {name} from {source}"


def test_every_folder_is_small_and_on_the_map():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    for folder in FOLDERS:
        # That folder has one file for each command, however many there are.
        assert folder == PACKAGE / "cli" / "commands" or len(list(folder.glob("*.py"))) <= 15, (
            folder
        )
        assert folder == PACKAGE or f"`{folder.relative_to(PACKAGE).as_posix()}/`" in page, folder


@pytest.mark.slow
def test_the_new_command_on_the_architecture_page_is_one_file(tmp_path):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    example = page.split("```py\n")[1].split("```")[0]
    shutil.copytree(PACKAGE, tmp_path / "jaximp")
    (tmp_path / example.splitlines()[0].removeprefix("# ")).write_text(example, "utf-8")
    line = [sys.executable, "-m", "jaximp", "peak", DATA / "logistic.toml", "--state", "x"]
    assert "0.6" in subprocess.check_output(line, cwd=tmp_path, text=True).split()
