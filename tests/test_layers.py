"""Imports point down the layers, and other libraries' private names stay in one file."""

import ast
import re
from itertools import combinations
from pathlib import Path

import pytest

import pennylane_qndm

PACKAGE = Path(pennylane_qndm.__file__).parent
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
# A subfolder that is not listed lies on the floor of its folder.
LAYERS = [
    *("tools.optimizers", "tools", "frontend.transforms", "frontend.autodiff"),
    *("compiler", "compiler.modes", "protocols", "protocols.readout", "compiler.tapes"),
    *("protocols.estimation", "devices", "circuits.couplings", "circuits", "circuits.paulis"),
    *("options", "chips", "progress", "frameworks", "internals", "errors", "frontend"),
]
TOP = ["tools", "frontend", "compiler", "protocols", "devices", "circuits", *LAYERS[-7:-1]]


def floor(parts):
    return LAYERS.index(name if (name := ".".join(parts[:2])) in LAYERS else parts[0])


def name(path):
    return str(path.relative_to(PACKAGE))


@pytest.mark.parametrize("path", FILES, ids=name)
def test_imports_point_down(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            for target in [node.module] if node.module else [alias.name for alias in node.names]:
                imported = [*parts[: -node.level], *target.split(".")]
                assert floor(imported) >= floor(parts), target
                assert TOP.index(imported[0]) >= TOP.index(parts[0]), target
        elif isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith("pennylane_qndm")


@pytest.mark.parametrize("path", [f for f in FILES if f.stem != "internals"], ids=name)
def test_private_names_are_the_files_own(path):
    source = path.read_text()
    used = set(re.findall(r"[.\"](_[a-z]\w*)", source))
    defined = set(re.findall(r"(?:def |self\.)(_[a-z]\w*)", source))
    assert used <= defined | {"_replace"}  # a named tuple's public method


def test_no_folder_is_a_heap():
    assert max(len(list(folder.glob("*.py"))) for folder in {f.parent for f in FILES}) <= 14


def test_no_two_modules_have_names_that_differ_by_a_letter_or_less():
    names = [path.parent.name if path.stem == "__init__" else path.stem for path in FILES]

    def shortened(word):
        return {word, *(word[:k] + word[k + 1 :] for k in range(len(word)))}

    assert not [(a, b) for a, b in combinations(names, 2) if shortened(a) & shortened(b)]
