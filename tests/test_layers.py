"""A lower layer never imports a higher one, and the models use the public names alone."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import sipjax

LAYERS = [
    {"_run", "_progress", "_record"},
    {"_model"},
    {"_oracle", "_qp", "_proof"},
    {"_methods"},
    {"_derivative", "_settings"},
    {"_solve"},
    {"_sweep"},
    {"apps"},
    {"problems", "plot"},
    {"__main__", "__init__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(sipjax.__file__).parent


def imported_layers(path):
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                top, layer, *_ = f"{module}.{alias.name}".split(".")
                if top == "sipjax" and layer in RANK:
                    yield layer


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for layer in set(imported_layers(path)) - {own}:
            assert RANK[layer] < RANK[own], (path, layer)
            is_private = layer.startswith("_") and RANK[layer] > 0
            assert own not in ("apps", "problems", "plot") or not is_private, path


def test_one_module_holds_what_changes_between_releases_of_jax():
    pattern = re.compile(r"jax\.(core|extend|interpreters|_src)|compiler_options|xla_")
    users = [path.name for path in PACKAGE.rglob("*.py") if pattern.search(path.read_text())]
    assert users == ["jaxprs.py"]
