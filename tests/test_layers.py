import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "jaxdedicom"
LAYERS = [
    *("cli", "plot", "io", "report", "inference", "analysis", "verify", "models", "fitting", "penalties"),
    *("results", "methods", "constraints", "losses", "core", "runtime", "data", "linalg"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS)


def test_imports_point_down_and_models_stay_apart():
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for name in imports(path):
            assert not name.startswith("jax._src"), path
            parts = name.split(".")
            if parts[0] != "jaxdedicom" or layer == "cli":
                continue
            assert LAYERS.index(parts[1]) >= LAYERS.index(layer), f"{path} imports {name}"
            assert (layer, parts[1]) != ("models", "models") or path.stem == "catalog", f"{path} imports {name}"


def test_one_loop_drives_every_method():
    users = {
        path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py") if "while_loop(" in path.read_text()
    }
    # The loops of the linear algebra and of the proof search for eigenvalues, and fit nothing.
    assert {name for name in users if not name.startswith(("linalg/", "verify/proof/"))} == {"core/loop.py"}


def test_nothing_outside_models_asks_for_a_models_class_or_a_fitters_name():
    pattern = (
        r"isinstance\([^()]*, \(?\w+Model\b|\.fitter (==|!=|in) (?!\w+\.fitter)|endswith\(.._bias|"
        r"hasattr\([\w.]*model, |locals\(\)"
    )
    for path in PACKAGE.rglob("*.py"):
        found = re.search(pattern, path.read_text(encoding="utf-8"))
        assert not found or path.parent.name == "models", f"{path}: {found[0]}"


def test_no_test_draws_from_a_generator_that_other_tests_share():
    def generators(statements):
        assigned = [node for node in statements if isinstance(node, ast.Assign)]
        return {
            ast.unparse(x.targets[0])
            for x in assigned
            if re.fullmatch(r"[\w.]*default_rng\(\w*\)", ast.unparse(x.value))
        }

    for path in Path(__file__).parent.rglob("*.py"):
        module = ast.parse(path.read_text(encoding="utf-8"))
        for function in (node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)):
            names = [node for node in ast.walk(function) if isinstance(node, ast.Name)]
            own = {name.id for name in names if isinstance(name.ctx, ast.Store)}
            assert not generators(module.body) & ({name.id for name in names} - own), f"{path}: {function.name}"


def test_no_files_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        named = {part for name in imports(path) for part in (name, name.rpartition(".")[0])}
        graph[module] = named & paths.keys()
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)


def test_one_pool_runs_all_work_and_no_library_code_edits_the_warning_filters():
    def users(text):
        return {path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py") if text in path.read_text()}

    assert users("ThreadPoolExecutor(usable_cores()") == {"runtime/threads.py"}
    assert users("ThreadPoolExecutor(") == users("ThreadPoolExecutor(1)") | {"runtime/threads.py"}
    assert {name for name in users("catch_warnings") if not name.startswith("cli/")} == {"data/warn.py"}
