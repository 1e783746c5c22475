import ast
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "jaxdedicom"
LAYERS = [
    *("cli", "plot", "io", "inference", "analysis", "verify", "models", "fitting"),
    *("methods", "constraints", "core", "data", "linalg"),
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
            assert (layer, parts[1]) != ("models", "models"), f"{path} imports {name}"


def test_one_loop_drives_every_method():
    users = {
        path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py") if "while_loop(" in path.read_text()
    }
    assert {name for name in users if not name.startswith("linalg/")} == {"core/loop.py"}
