"""One function for each command. Each imports what it needs, so that the others stay quick."""

from argparse import Namespace

from .terminal import Screen


def systems(options: Namespace, screen: Screen) -> None:
    """List the built-in systems."""
    from ..systems import descriptions, parameters
    from .answers import as_json

    listing = {
        name: {"description": description, "parameters": parameters(name)}
        for name, description in descriptions().items()
    }
    if options.json:
        screen.answer(as_json(listing))
        return
    width = max(map(len, listing)) + 2
    for name, description in descriptions().items():
        settings = "  ".join(f"{key}={value}" for key, value in parameters(name).items())
        screen.answer(f"{name:{width}}{description}\n{'':{width}}  {settings}")
    screen.answer("\nRun one with `torchrare run NAME`. Change a parameter with --set NAME=VALUE.")


def run(options: Namespace, screen: Screen) -> None:
    """Estimate what the study asks."""
    from .answers import show
    from .plans import make_plan
    from .running import carry_out
    from .studies import load_study

    study = load_study(options.target, dict(options.set))
    plan = make_plan(study, options, screen.note)
    show(carry_out(plan, options.out, screen), screen, system=options.target)
