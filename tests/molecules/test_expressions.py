"""The parser of custom expressions, fuzzed against OpenMM's and with garbage."""

import math
import random

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import assert_matches, bare, normal, reference
from torch.overrides import TorchFunctionMode

import torchrare as tr
from torchrare import molecules

UNARY = """
    sqrt exp log sin cos sec csc tan cot asin acos atan sinh cosh tanh erf erfc step delta square
    cube recip abs floor ceil
""".split()  # noqa: SIM905
ARITIES = dict.fromkeys(UNARY, 1) | {"min": 2, "max": 2, "atan2": 2, "select": 3}
NUMBERS = ["2", "3", "0.5", ".25", "1.", "1e-1", "1.5E+0", "007e-1"]


def field(text):
    force = openmm.CustomExternalForce(text)
    force.addGlobalParameter("g", 0.37)
    force.addPerParticleParameter("p'")
    force.addParticle(0, [0.81])
    return bare(1, force)


def formula(rng, names, depth):
    """Operands and operators in a row, so that precedence decides what they mean."""

    def operand():
        choice = rng.random()
        if depth == 0 or choice < 0.45:
            return rng.choice(NUMBERS if rng.random() < 0.3 else names)
        if choice < 0.6:
            return f"({formula(rng, names, depth - 1)})"
        name = rng.choice([*ARITIES, "select", "select"])
        return f"{name}({','.join(formula(rng, names, depth - 1) for _ in range(ARITIES[name]))})"

    parts = []
    for _ in range(rng.randint(1, 3)):
        parts += [rng.choice("+-*/^"), "-" * rng.choice([0, 0, 0, 0, 0, 1, 2]), operand()]
    return "".join(part + rng.choice(["", "", "", " ", "\n\t"]) for part in parts[1:])


def expression(rng):
    names, definitions = ["x", "y", "z", "g", "p'"], ""
    for _ in range(rng.randrange(4)):
        name = rng.choice(["a", "b_2", "sin", "e1", "x"])  # Some hide an earlier meaning.
        definitions = f"; {name} ={formula(rng, names, 1)}{rng.choice(['', ';', ' '])}{definitions}"
        names = [*names, name, name]
    return formula(rng, names, 2) + definitions


def by_openmm(molecule, positions):
    """Rows of the energy and the force."""
    context, rows = reference(molecule), []
    for q in positions.numpy():
        context.setPositions(q)
        state = context.getState(getEnergy=True, getForces=True)
        rows.append([state.getPotentialEnergy()._value, *state.getForces()._value[0]])
    return np.array(rows)


class NanWatch(TorchFunctionMode):
    """Notices a part that is nowhere finite. If it folds to NaN, OpenMM's optimiser never ends."""

    seen = False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.numel() and not result.isfinite().any():
            self.seen = True
        return result


def agreements(molecule, positions):
    """Compare wherever OpenMM's own numbers are finite and well conditioned, and count those."""
    with NanWatch() as watch:
        energy = molecules.potential(molecule)
        values = energy(positions)
    if watch.seen:
        return 0
    truth, nearby = np.split(by_openmm(molecule, torch.cat([positions, positions + 1e-12])), 2)
    ours = torch.cat([values[:, None], energy.force(positions)[:, 0]], 1).numpy()
    with np.errstate(invalid="ignore"):
        scale = 1 + np.abs(truth).max(1, keepdims=True)
        sound = ((np.abs(truth - nearby) < 1e-9 * scale) & (scale < 1e6)).all(1)
    text = molecule.system.getForce(0).getEnergyFunction()
    assert (np.abs(ours[sound] - truth[sound]) < 1e-8 * scale[sound]).all(), text
    return int(sound.sum())


def test_random_expressions_agree_with_openmm():
    rng, positions = random.Random(0), 0.5 + 0.3 * normal(4, 1, 3)
    assert sum(agreements(field(expression(rng)), positions) for _ in range(500)) > 800


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("x^-y*z", 0.625),
        ("x^y^x", 512),
        ("z-y-x", 0),
        ("z/x/x", 1.25),
        ("x--y", 5),
        ("a; a=b+1; b=x; a=100", 3),
        ("x; x=x+1; x=2*x", 5),
        ("x*max(1,sqrt(9))+select(0,y,z)+select(g,1-1,y)", 11),
        ("x; unused=undefined", 2),
        ("step(0)+2*delta(0)+4*step(-0.1)+8*delta(x)", 3),
    ],
)
def test_precedence_and_definitions(text, value):
    positions = torch.tensor([[[2.0, 3.0, 5.0]]], dtype=torch.float64)
    assert float(molecules.potential(field(text))(positions)) == pytest.approx(value)
    assert_matches(field(text), positions)


def test_a_branch_that_is_not_selected_does_not_spoil_the_force():
    text = "select(step(x), root, y) + select(step(x), select(step(y), root*log(y), 1), z^2)"
    assert_matches(field(f"{text}; root=sqrt(x)"), normal(12, 1, 3))


def test_damaged_expressions_are_refused_or_mean_what_they_do_to_openmm():
    rng, positions = random.Random(1), 0.5 + 0.3 * normal(2, 1, 3)
    pieces = [*"()+-*/^,;=. e1x_'\"[]{}%\\é\u00a0٣", "**", "sin(", "__import__('os')", "lambda:"]
    refused = compared = 0
    for _ in range(1500):
        text = expression(rng) if rng.random() < 0.7 else ""
        for _ in range(rng.randint(1, 2 if text else 8)):
            place = rng.randint(0, len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randrange(2) :]
        try:
            molecules.potential(field(text))
        except tr.TorchrareError as error:
            assert str(error).startswith("Cannot read the expression")
            refused += 1
        else:
            compared += agreements(field(text), positions)
    assert refused > 1000 and compared > 50


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "in place of the end"),
        ("2x", "an operator should stand in place of 'x'"),
        ("+x", "in place of '\\+'"),
        ("sin (x)", "in place of '\\('"),
        ("(x", "'\\)' should stand"),
        ("1e999", "too large"),
        ("min(x)", "min takes 2"),
        ("pow(x, 2)", "no function 'pow'"),
        ("x; y", "name=formula"),
        ("a; b=1; a=b", "'b' is not defined"),
        ("(" * 50_000 + "x" + ")" * 50_000, "nested more than"),
        ("-" * 50_000 + "x", "nested more than"),
        ("x^" * 50_000 + "x", "nested more than"),
        ("sin(" * 50_000, "nested more than"),
        ("a" + ";a=select(a,a+1,a*a)" * 60 + ";a=x", "more than 100000 parts"),
    ],
    ids=lambda value: value[:12],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(tr.TorchrareError, match=cause) as caught:
        molecules.potential(field(text))
    assert len(str(caught.value)) < 600


def test_long_expressions_need_no_deep_stack():
    position = torch.full((1, 1, 3), 0.5, dtype=torch.float64)
    assert float(molecules.potential(field("+".join(["x"] * 3000)))(position)) == 1500
    doubled = molecules.potential(field("a" + ";a=a+a" * 1000 + ";a=x"))
    assert float(doubled.force(position)[0, 0, 0]) == -math.ldexp(1, 1000)
    assert float(molecules.potential(field("abs(" * 99 + "x" + ")" * 99))(position)) == 0.5
