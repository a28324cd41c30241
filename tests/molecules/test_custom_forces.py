"""Each custom force against OpenMM's Reference platform."""

import itertools
import math
from dataclasses import replace

import numpy as np
import openmm
import pytest
import torch
from molecule_fixtures import SKEWED, assert_matches, bare, normal, reference, scattered, shaken

import torchrare as tr
from torchrare import molecules
from torchrare.engine.backends import open_engine
from torchrare.engine.process import Process


def chain(item, text):
    rng, force = np.random.default_rng(0), getattr(openmm, f"Custom{item}Force")(text)
    force.addGlobalParameter("scale", 1.7)
    for name in ("k", "rest"):
        getattr(force, f"addPer{item}Parameter")(name)
    for _ in range(5):
        atoms = rng.permutation(8)[: 2 + ["Bond", "Angle", "Torsion"].index(item)].tolist()
        getattr(force, f"add{item}")(*atoms, rng.uniform(0.5, 2, 2))
    return force


CHAINS = [
    ("Bond", "scale*k*(1-exp(rest-r))^2 + select(step(r-rest), sqrt(r-rest), 0)"),
    ("Angle", "k*(cos(theta)-cos(rest))^2 + scale*theta"),
    ("Torsion", "scale*k*min(d, 2*pi-d)^2; d=abs(theta-rest); pi=3.14159265"),
]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("item", "text"), CHAINS)
def test_bonds_angles_and_torsions(item, text, periodic):
    force = chain(item, text)
    force.setUsesPeriodicBoundaryConditions(periodic)
    molecule = bare(8, force, box=SKEWED)
    assert_matches(molecule, shaken(molecule, 6, 1.0))


def external(text):
    force = openmm.CustomExternalForce(text)
    force.addGlobalParameter("k", 30.0)
    for name in ("x0", "y0", "z0"):
        force.addPerParticleParameter(name)
    for atom in (1, 4, 4, 7):
        force.addParticle(atom, [0.1 * atom, -0.3, 0.5])
    return force


@pytest.mark.parametrize(
    "text",
    [
        "k*((x-x0)^2+(y-y0)^2+(z-z0)^2)",
        "k*periodicdistance(x, y, z, x0, y0, z0)^2",
        "periodicdistance(0, y, z, 0, 0.2, z0) * periodicdistance(0, 0, 0, 1, 2, 3)",
        "k*x0 + step(z)",
        "k",
    ],
)
def test_external_fields(text):
    molecule = bare(8, external(text), box=SKEWED)
    assert_matches(molecule, shaken(molecule, 4, 2.0))


def test_a_restraint_at_its_own_centre_has_no_force():
    energy = molecules.potential(bare(8, external("periodicdistance(x,y,z,0,0,0)^2"), box=SKEWED))
    assert not energy.force(torch.zeros(1, 8, 3)).any()


def compound(centroids):
    text = (
        "k*distance(p1,p3)*angle(p1,p2,p3) + sin(dihedral(p4,p2,p3,p1)) + x1*z4 + y2"
        " + pointdistance(x1,y1,z1,0,1,k) + pointangle(x1,y1,z1,x2,y2,z2,1,0,0)"
        " + pointdihedral(x1,y1,z1,x2,y2,z2,x3,y3,z3,k,0,0) + well(distance(p2,p4))"
    )
    if centroids:
        text = text.replace("(p", "(g").replace(",p", ",g").replace("well(distance", "(distance")
        force = openmm.CustomCentroidBondForce(4, text)
        for group in ([[0, 1, 2]], [[2, 3], [0.2, 3.0]], [[4]], [[5, 6, 7]], [[7, 0]]):
            force.addGroup(*group)
    else:
        force = openmm.CustomCompoundBondForce(4, text)
    force.addTabulatedFunction("well", openmm.Continuous1DFunction([1, 0, 2, 1, 3], 0.2, 1.5))
    force.addPerBondParameter("k")
    force.addBond([0, 1, 2, 3], [1.5])
    force.addBond([4, 2, 0, 1], [-0.5])
    return force


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("centroids", [False, True])
def test_compound_bonds_of_atoms_and_of_centres(centroids, periodic):
    force = compound(centroids)
    force.setUsesPeriodicBoundaryConditions(periodic)
    molecule = bare(8, force, box=SKEWED)
    assert_matches(molecule, shaken(molecule, 6, 1.0))


def table(axes, kind):
    shape = (5, 4, 6)[:axes]
    values = np.random.default_rng(axes).normal(size=shape)
    if kind == "periodic":
        values = np.pad(values[(slice(-1),) * axes], (0, 1), "wrap")
    values, sizes = values.ravel("F").tolist(), shape if axes > 1 else ()
    if kind == "discrete":
        return getattr(openmm, f"Discrete{axes}DFunction")(*sizes, values)
    bounds = (-1.0, 1.5, -2.0, 1.0, -1.5, 1.2)[: 2 * axes]
    function = getattr(openmm, f"Continuous{axes}DFunction")
    return function(*sizes, values, *bounds, kind == "periodic")


def look_up(arguments, function):
    force = openmm.CustomCompoundBondForce(1, f"(2+x1)*f({','.join(arguments)})")
    force.addTabulatedFunction("f", function)
    for atom in range(8):
        force.addBond([atom], [])
    return bare(8, force)


@pytest.mark.parametrize("kind", ["natural", "periodic", "discrete"])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_tabulated_functions(axes, kind):
    form = "1.5+1.9*sin(3*{}1)" if kind == "discrete" else "{}1"
    molecule = look_up([form.format(axis) for axis in "xyz"[:axes]], table(axes, kind))
    assert_matches(molecule, shaken(molecule, 6, 1.0))


def test_outside_a_discrete_table_the_energy_is_nan():
    energy = molecules.potential(look_up(["x1", "y1"], table(2, "discrete")))
    positions = torch.zeros(3, 8, 3)
    positions[1, 0, 0], positions[2, 0, 1] = 5.0, -1.0
    assert energy(positions).isnan().tolist() == [False, True, True]


def pairs(text="scale*(size1+size2)^6*depth(kind1,kind2)/r^6 + q1*q2*exp(-9*r)", atoms=27):
    force = openmm.CustomNonbondedForce(text)
    force.addGlobalParameter("scale", 40.0)
    force.addTabulatedFunction("depth", openmm.Discrete2DFunction(2, 2, [1, -3, -3, 2]))
    force.addPerParticleParameter("kind")
    force.addPerParticleParameter("q")
    force.addComputedValue("size", "0.1 + kind*scale/1000")
    for index in range(atoms):
        force.addParticle([index % 2, index % 3 - 1])
    force.addExclusion(0, 1)
    force.addExclusion(5, 2)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.69)
    force.setSwitchingDistance(0.45)
    return force


def tail_by(molecule, energy_of):
    """What the long-range correction adds to the energy."""
    molecule, energies = replace(molecule, positions=scattered(SKEWED, 1)[0]), []
    for tail in (False, True):
        molecule.system.getForce(0).setUseLongRangeCorrection(tail)
        energies.append(energy_of(molecule))
    return energies[1] - energies[0]


def our_energy(molecule):
    return float(molecules.potential(molecule)(molecule.positions[None]))


def openmm_energy(molecule):
    return reference(molecule).getState(getEnergy=True).getPotentialEnergy()._value


def test_every_option_of_the_custom_nonbonded_force():
    for method, switch, tail, groups in itertools.product((0, 1, 2), *[(False, True)] * 3):
        force = pairs()
        force.setNonbondedMethod(method)
        force.setUseSwitchingFunction(switch)
        force.setUseLongRangeCorrection(tail)
        if groups:  # They overlap, within a group and between groups.
            force.addInteractionGroup(range(12), range(4, 20))
            force.addInteractionGroup([9, 25, 26], range(27))
        positions = scattered(SKEWED, 2)
        molecule = bare(27, force, box=SKEWED)
        if not (tail and method == 2):
            assert_matches(molecule, positions if method == 2 else positions % 1.5)
            continue
        # OpenMM ends its quadrature of this constant when it changes by 1e-5, in float32.
        ours, truth = tail_by(molecule, our_energy), tail_by(molecule, openmm_energy)
        assert ours == pytest.approx(truth, rel=2e-6)


def test_the_long_range_correction_is_the_integral_of_the_tail():
    molecule = bare(27, pairs("-1/r^6"), box=SKEWED)
    integral = -2 * math.pi * 27**2 / np.linalg.det(SKEWED) / (3 * 0.69**3)
    assert tail_by(molecule, our_energy) == pytest.approx(integral, rel=1e-12)


def test_an_energy_need_not_be_defined_beyond_its_cut_off():
    assert_matches(bare(27, pairs("(0.69-r)^2.5"), box=SKEWED), scattered(SKEWED, 2))


def test_only_groups_give_a_meaning_to_an_asymmetric_energy():
    molecule = bare(27, pairs("q1*(1+kind2)/r"), box=SKEWED)
    with pytest.raises(tr.TorchrareError, match="atoms are swapped"):
        molecules.potential(molecule)
    molecule.system.getForce(0).addInteractionGroup(range(10, 27), range(10))
    assert_matches(molecule, scattered(SKEWED, 2))


def embedded(atoms=27):
    force = openmm.CustomGBForce()
    force.addPerParticleParameter("a")
    force.addGlobalParameter("g", 0.7)
    force.addComputedValue("density", "a2*exp(-a1*r)", force.ParticlePair)
    force.addComputedValue("u", "sqrt(1+density)+g*sin(z)", force.SingleParticle)
    force.addEnergyTerm("a*u^3+cos(x)*density", force.SingleParticle)
    force.addEnergyTerm("u1*u2/r", force.ParticlePair)
    force.addEnergyTerm("g*(density1+density2)*r", force.ParticlePairNoExclusions)
    for index in range(atoms):
        force.addParticle([1 + index % 3])
    force.addExclusion(0, 1)
    force.addExclusion(4, 3)
    force.setCutoffDistance(0.69)
    return force


@pytest.mark.parametrize("method", [0, 2])
def test_a_general_born_model_with_exclusions(method):
    force = embedded()
    force.setNonbondedMethod(method)
    assert_matches(bare(27, force, box=SKEWED), scattered(SKEWED, 2))


def everything():
    maps = openmm.CMAPTorsionForce()
    maps.addMap(4, np.arange(16.0) % 5)
    maps.addTorsion(0, 0, 1, 2, 4, 1, 2, 4, 7)
    forces = [chain(*row) for row in CHAINS] + [compound(False), compound(True), maps, embedded(8)]
    forces += [external("periodicdistance(x,y,z,x0,y0,z0)^2"), pairs(atoms=8)]
    forces[-1].setGlobalParameterDefaultValue(0, 1.7)
    forces[-1].setUseLongRangeCorrection(True)
    system = bare(8, *forces, box=SKEWED).system
    return molecules.Molecule(system, scattered(SKEWED, 1, side=2)[0])


def test_they_all_fuse():
    dynamics = molecules.Langevin(everything())
    # Opening the engine compares its kernel with eager torch.
    assert open_engine(Process(dynamics), dynamics.sampler(), backend="fused").name == "fused"


def test_no_tensor_is_made_on_the_default_device():
    molecule, noise = everything(), normal(1, 8, 3, dtype=torch.float32)
    with torch.device("meta"):
        dynamics = molecules.Langevin(molecule)
        state = dynamics.step(dynamics.state()[None], noise)
    assert state.isfinite().all() and state.dtype == torch.float32
    assert dynamics.step(state.to("meta"), noise.to("meta")).is_meta


def test_bad_custom_forces():
    def refused(match, *forces):
        with pytest.raises(tr.TorchrareError, match=match):
            molecules.potential(bare(8, *forces, box=SKEWED))

    refused(r"CustomBondForce: 'theta' is not defined", chain("Bond", "k*theta"))
    refused("'scale' the default values 1.7 and 40", chain("Bond", "r"), pairs(atoms=8))
    force = chain("Bond", "k*r")
    force.addGlobalParameter("k", 1.0)
    refused("'k' has two meanings", force)
    force = chain("Bond", "r")
    force.addBond(0, 1, [1.0])
    refused("Bond 5 of CustomBondForce has 1 parameters", force)
    force = external("x")
    force.addParticle(-1, [0, 0, 0])
    refused("names atom -1", force)
    force = compound(False)
    force.setEnergyFunction("distance(p1, p5)")
    refused("distance takes 2 of the bond's points", force)
    force = compound(True)
    force.addGroup([0, 1], [1.0, -1.0])
    refused("Group 5 .* has no centre", force)
    force = pairs("1/r", atoms=8)
    force.setUseLongRangeCorrection(True)
    refused("correction does not converge", force)
