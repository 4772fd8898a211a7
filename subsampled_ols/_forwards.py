"""Forwards from modules that have moved, because released pickles or users' code name them.

A pickle names the module of each class and function in it. Never remove a line here, and add one
whenever such a class or function moves. A forward imports its target only when it is used.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec

_MOVED: dict[str, dict[str, str]] = {
    "model": {"SubsampledOLS": "models", "smols": "models"},
    "_estimators": {"smglm": "models", "smquantreg": "models"},
    "results._state": {"ModelDescription": "interop"},
    "results._unavailable": {"UnavailableError": "interop"},
    "results.adapters._means": {"MeanPredictions": "interop.statsmodels._means"},
    "interop._marginaleffects": {"MarginalEffectsModel": "results.adapters._marginaleffects"},
}


def _forward(old: str, homes: dict[str, str]) -> None:
    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {old!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{homes[name]}"), name)

    module = sys.modules[old] = module_from_spec(ModuleSpec(old, None))
    vars(module).update(__getattr__=find, __all__=list(homes))
    parent, _, name = old.rpartition(".")
    setattr(sys.modules[parent], name, module)


def install() -> None:
    for old, homes in _MOVED.items():
        _forward(f"{__package__}.{old}", homes)
