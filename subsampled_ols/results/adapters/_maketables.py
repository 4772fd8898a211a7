"""Teach maketables about absorbed effects and clusters, without importing it."""

import sys
from functools import cache
from typing import Any


def _clusters(results: Any) -> list[str]:
    if results._inference.covariance.clusters is None:
        return []
    return [name for name in results._inference.request.groups if isinstance(name, str)]


@cache
def _register(module: Any, kind: type) -> None:
    class Extractor(module.StatsmodelsExtractor):  # type: ignore[misc]
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, kind)

        def fixef_string(self, model: Any) -> str | None:
            return "+".join(effect.label for effect in model._fit.design.effects) or None

        def stat(self, model: Any, key: str) -> Any:
            if key == "r2_within" and model._fit.design.effects:
                return getattr(model, "rsquared_within", None)
            if key == "se_type" and _clusters(model):
                return "by: " + "+".join(_clusters(model))
            if key == "n_clusters":
                return model._inference.covariance.clusters
            return super().stat(model, key)

        def vcov_info(self, model: Any) -> dict[str, Any]:
            return {"vcov_type": model.cov_type, "clustervar": _clusters(model) or None}

        def supported_stats(self, model: Any) -> set[str]:
            return {*super().supported_stats(model), *self._further(model)}

        def _further(self, model: Any) -> list[str]:
            return [key for key in ("r2_within", "n_clusters") if self.stat(model, key) is not None]

        def default_stat_keys(self, model: Any) -> list[str] | None:
            further = self._further(model) + ["se_type"] * bool(_clusters(model))
            return ["N", "r2", *further] if further else None

    # Its public functions would put this after the extractor for statsmodels, which takes any fit.
    module._EXTRACTOR_REGISTRY.insert(0, Extractor())


def register_with_maketables(kind: type) -> None:
    """Call it whenever ``params`` is read, which is the first thing that maketables does."""
    module = sys.modules.get("maketables.extractors")
    if hasattr(module, "_EXTRACTOR_REGISTRY") and hasattr(module, "StatsmodelsExtractor"):
        _register(module, kind)
