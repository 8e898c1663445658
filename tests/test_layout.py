"""A name leads to one place."""

import ast
import re
from collections import Counter

from conftest import ROOT

SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "advssm_torch").rglob("*.py")}


def repeated(names):
    return {name for name, count in Counter(names).items() if count > 1}


def test_no_two_classes_or_modules_share_a_name():
    classes = [
        node.name for text in SOURCES.values() for node in ast.parse(text).body if isinstance(node, ast.ClassDef)
    ]
    assert repeated(classes) == {"Settings", "Experiment"}  # which every experiment has
    assert repeated(path.stem for path in SOURCES) == {"__init__", "target"}  # stored pickles name both


def test_private_names_of_torch_stand_in_one_file():
    users = [path.name for path, text in SOURCES.items() if re.search(r"\btorch(\.\w+)*\._[A-Za-z]", text)]
    assert users == ["torch_private.py"]
