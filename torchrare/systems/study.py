"""A problem together with the hints that help to solve it and to draw it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.problems import StateFunction


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """How a report should draw states. No estimate depends on it.

    Attributes:
        variables: One or two collective variables by label, each from (n, *shape) to (n,).
        landscape: The energy to draw behind paths, a function of the variables' values,
            (n, variables), to (n,).
        profile: For a field, its values along one axis, from (n, *shape) to (n, points).
        extent: The two ends of that axis.
        image: For a field in two dimensions, its values, from (n, *shape) to (n, x, y).
        particles: Their positions, from (n, *shape) to (n, particles, 2 or 3).
        box: The side of their periodic square or cube, if they have one.
        marked: The indices of the particles to highlight, and to centre the picture on.
        time_unit: The unit of `dynamics.dt`, such as "ps".
    """

    variables: Mapping[str, StateFunction] = field(default_factory=dict)
    landscape: StateFunction | None = None
    profile: StateFunction | None = None
    extent: tuple[float, float] | None = None
    image: StateFunction | None = None
    particles: StateFunction | None = None
    box: float | None = None
    marked: Sequence[int] = ()
    time_unit: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.variables, Mapping) or len(self.variables) > 2:
            raise TorchrareError(
                "variables must map one or two labels to functions, such as "
                "{'x': lambda s: s[:, 0], 'y': lambda s: s[:, 1]}."
            )
        for label, variable in self.variables.items():
            check.function(f"The variable {label!r}", variable)
        _check_optional_functions(self, "landscape", "profile", "image", "particles")
        if self.box is not None:
            object.__setattr__(self, "box", check.positive("box", self.box))
        if not isinstance(self.marked, Sequence):
            raise TorchrareError("marked must be a list of indices of particles, such as [0, 1].")
        marked = tuple(check.count("An index in marked", index, least=0) for index in self.marked)
        object.__setattr__(self, "marked", marked)


@dataclass(frozen=True, eq=False)
class Study:
    """What a built-in system returns, and what the names in a user's `study.py` amount to.

    Args:
        problem: A `Transition`, a `FinalTime` or a `static.Event`.
        xi: An importance function for splitting, however rough.
        log_potential: The selection potential for `ips`.
        view: A `View`. A mapping stands for `View(variables=...)`, and "field" for a view that
            draws the flattened state as a profile.
        defaults: What `torchrare run` uses unless its options say otherwise: "method",
            "quantity", and any argument of the method, such as "replicas".
    """

    problem: Any
    xi: Callable[..., Tensor] | None = None
    log_potential: Callable[..., Tensor] | None = None
    view: View | None = None
    _: KW_ONLY
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_optional_functions(self, "xi", "log_potential")
        object.__setattr__(self, "view", _as_view(self.view))
        if not isinstance(self.defaults, Mapping):
            raise TorchrareError("defaults must be a mapping, such as {'replicas': 500}.")


def _as_view(view: Any) -> View | None:
    if view is None or isinstance(view, View):
        return view
    if isinstance(view, Mapping):
        return View(variables=view)
    if isinstance(view, str) and view == "field":
        return View(profile=lambda x: x.reshape(x.shape[0], -1))
    raise TorchrareError(
        f"view must be a View, a mapping from labels to functions, or 'field', but it is {view!r}."
    )


def _check_optional_functions(owner: Any, *names: str) -> None:
    for name in names:
        if getattr(owner, name) is not None:
            check.function(name, getattr(owner, name))
