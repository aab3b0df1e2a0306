"""A symmetric cell; with a blocking electrolyte, two transmission lines."""

from dataclasses import replace

import numpy as np
import pytest
from image_cases import BASE
from layer_cases import laplace_impedance, layered, request_for

import fem_battery as fb
from fem_battery.models.porous.p2d import P2D
from fem_battery.models.symmetric.porous import as_symmetric
from fem_battery.parameters.laws import evaluate

C = 0.3
CELL = replace(layered("kokam", C), soc=0.4, resistance=2e-5)
CELL = replace(CELL, positive=replace(CELL.positive, conductivity=0.7))  # so that it counts
KAPPA = evaluate(CELL.electrolyte.conductivity, 1000.0).item()
OUTSIDE = CELL.resistance + CELL.separator.thickness / (KAPPA * CELL.separator.transport)
RATES = np.geomspace(1e-3, 1e5, 9)  # 1/s
FINE = fb.Resolution(elements=(8, 1, 8), degree=4, radial_elements=1)


def symmetric(cell, electrode, resolution=FINE, model=P2D(), blocking=True, **geometries):  # noqa: B008
    request = request_for(cell, resolution, **geometries)
    model, request = as_symmetric(model, request, electrode, blocking=blocking)
    return model.build(request).dae


def two_lines(electrode, rates):
    """Newman and Tobias's porous electrode, with a capacitor for its surface."""
    ionic = electrode.thickness / (KAPPA * electrode.transport)
    solid = electrode.thickness / electrode.conductivity
    admittance = rates * C * electrode.particles[0].surface_area * electrode.thickness
    nu = np.sqrt((ionic + solid) * admittance)
    ends = (ionic**2 + solid**2) / np.tanh(nu) + 2 * ionic * solid / np.sinh(nu)
    return OUTSIDE + 2 * (ionic * solid + ends / nu) / (ionic + solid)


@pytest.mark.parametrize("name", ["negative", "positive"])
def test_blocking_electrodes_are_transmission_lines(name):
    found = laplace_impedance(symmetric(CELL, name), RATES)
    expected = two_lines(CELL.electrodes[name], RATES)
    assert found == pytest.approx(expected, rel=3e-5)  # the layer's lag, at the highest rate
    # At low rates the capacitance would hide a resistance that the salt had changed.
    assert found[:2] - expected[:2] == pytest.approx(0, abs=1e-4 * OUTSIDE)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_line_converges_at_the_voltages_order(degree):
    rate, errors = np.array([2e3]), []
    for count in (4, 8):
        mesh = fb.Resolution(elements=(count, 1, count), degree=degree, radial_elements=1)
        found = laplace_impedance(symmetric(CELL, "positive", mesh), rate)
        errors.append(abs(found / two_lines(CELL.positive, rate / (1 + 1e-9 * rate)) - 1).item())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree + 2, abs=0.4)


def test_a_graded_electrode_is_mirrored_whichever_side_it_came_from():
    """Evenly charged, a line's resistance is the integral of x² / (kappa B) from its collector."""
    by_collector, by_separator, thickness = 0.05, 0.25, CELL.positive.thickness
    graded = replace(CELL.positive, conductivity=1e7)
    expected = thickness / KAPPA * (0.75**3 / by_collector + (1 - 0.75**3) / by_separator) / 3
    capacitance = C * graded.particles[0].surface_area * thickness
    for name, order in (("negative", 1), ("positive", -1)):
        layers = fb.Layers([by_collector, by_separator][::order], [3, 1][::order])
        cell = replace(CELL, **{name: replace(graded, transport=layers)})
        found = laplace_impedance(symmetric(cell, name), [0.1]).item()
        assert (found - OUTSIDE) / 2 - 10 / capacitance == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["negative", "positive"])
def test_on_an_image_the_line_gives_the_electrode_tortuosity(name):
    image, voxel = BASE[:14, :12, :12], 2e-6
    expected = fb.homogenise(image, axis=0, electrode_tortuosity=True, electrode=name)
    cell = replace(CELL, **{name: replace(CELL.electrodes[name], conductivity=1e5)})
    model = fb.Resolved(image={"voxel_size": voxel})
    dae = symmetric(cell, name, fb.Resolution(), model, **{name: image})
    slow, fast = laplace_impedance(dae, [1.0, 2.0])
    ionic = 3 * (2 * fast - slow - OUTSIDE) / 2  # in which 1/(rate C) has cancelled
    factor = ionic * KAPPA * (image == 0).mean() / (len(image) * voxel)
    assert factor == pytest.approx(expected.electrode_tortuosity, rel=0.01)


def test_reacting_symmetric_cells_average_to_the_whole_cell_until_the_salt_moves():
    sei = fb.SEI(law="reaction", exchange_current_density=1e-12, fills_pores=False)
    negative = replace(CELL.negative, particles=[replace(CELL.negative.particles[0], sei=sei)])
    cell, rates, mesh = (
        replace(CELL, negative=negative),
        [30, 1e3],
        replace(FINE, radial_elements=4),
    )
    pairs = [symmetric(cell, name, mesh, blocking=False) for name in cell.electrodes]
    assert [each.initial_state()[each.layout.voltage] for each in pairs] == [0, 0]
    whole = laplace_impedance(P2D().build(request_for(cell, mesh)).dae, rates)
    mean = np.mean([laplace_impedance(each, rates) for each in pairs], axis=0)
    assert mean == pytest.approx(whole, rel=1e-5)


def test_a_blocking_cell_needs_a_porous_electrode_with_a_layer():
    with pytest.raises(fb.InputError, match="Give double_layer_capacitance"):
        symmetric(fb.load_cell("kokam"), "positive")
    half = replace(CELL, negative=fb.LithiumMetal(exchange_current_density=10))
    with pytest.raises(fb.InputError, match="no porous negative electrode"):
        symmetric(half, "negative")
    assert laplace_impedance(symmetric(half, "positive"), RATES[4:5]) == pytest.approx(
        two_lines(CELL.positive, RATES[4:5]), rel=1e-6
    )
