"""A result as the command prints it."""

import json
import math
from collections.abc import Mapping
from typing import Any

from torchrare import __version__
from torchrare.cli.terminal import Screen
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate

_SMALL_ARRAYS = ("design_point", "importance_factors", "level_probabilities")


def show(result: Estimate, screen: Screen, **context: Any) -> None:
    """Print `result`, with the `context` of the command if the output is JSON."""
    warnings = list(dict.fromkeys([*result.warnings, *screen.warnings]))
    if not screen.json:
        screen.warnings = warnings[len(result.warnings) :]
        screen.answer(result.summary())
        return
    screen.warnings = warnings
    answer = {
        "quantity": result.quantity,
        **_figures(result),
        "method": result.method,
        "backend": result.backend,
        "steps": result.steps,
        "seconds": result.seconds,
        "runs": len(result.per_run),
        "warnings": warnings,
        "warning_codes": [Caveat.of(text).code for text in warnings],
        "notes": [*screen.notes, *result.notes],
        "ranking": result.ranking,
        "observables": {name: _figures(part) for name, part in result.observables.items()},
        **{name: result.arrays[name] for name in _SMALL_ARRAYS if name in result.arrays},
        "diagnostics": result.diagnostics,
        "settings": result.settings,
        "per_run": result.per_run,
        "time_unit": result.time_unit or None,
        **context,
        "version": __version__,
    }
    screen.answer(as_json(answer))


def as_json(value: Any) -> str:
    """Strict JSON on one line: NaN and the infinities become null."""
    return json.dumps(_plain(value), allow_nan=False)


def _figures(result: Estimate) -> dict[str, Any]:
    return {
        "value": result.value,
        "std_error": result.std_error,
        "rel_error": result.rel_error,
        "interval": result.interval(),
        "log_value": result.log_value,
        "log_interval": result.log_interval(),
    }


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
