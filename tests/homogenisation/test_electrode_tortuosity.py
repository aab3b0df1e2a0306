"""The tortuosity factor that a symmetric cell with a blocking electrolyte measures."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from image_cases import BASE

import fem_battery as fb

SOLVED = 1e-5
BENCHMARK = runpy.run_path(Path(__file__).parents[2] / "benchmarks/electrode_tortuosity.py")


def factor(image, **options):
    return fb.homogenise(image, electrode_tortuosity=True, axis=0, **options).electrode_tortuosity


def test_straight_pores_give_one_and_dead_ends_count():
    image = np.ones((20, 6, 6), "u1")
    image[:, 1, 1] = image[:, 4, 4] = 0
    assert factor(image, voxel_size=(3e-6, 1e-6, 2e-6)) == pytest.approx(1, rel=SOLVED)
    assert factor(image + 1, pore=2, porous={1: (0.5, 0.1)}) is None  # there is no solid
    blind = np.ones((400, 3), "u1")
    blind[:200, 1] = 0  # half the resistance, at half the porosity; its end is 1/401 of its wall
    assert factor(blind) == pytest.approx(1 / 4, rel=0.01)
    assert factor(blind, flip=True) is factor(blind, electrode="negative") is None
    assert factor(blind[::-1], electrode="negative") == pytest.approx(factor(blind), rel=SOLVED)


@pytest.mark.parametrize(("seed", "theirs"), [(0, 1.3629), (1, 1.6662)])
def test_it_agrees_with_taufactor_in_the_same_conventions(seed, theirs):
    """The values are those of TauFactor 1.2.1, from benchmarks/electrode_tortuosity.py."""
    image = dict(BENCHMARK["images"]())[f"framed {seed}"]
    # The conversion takes the current to be even over the mouths, which it is only nearly.
    assert factor(image) == pytest.approx(BENCHMARK["converted"](theirs, image), rel=0.01)


def test_it_is_the_low_frequency_limit_of_the_pores_impedance():
    image = BASE[:14, :12, :12]
    # The direct solve is at a frequency that is low, and not zero.
    assert factor(image) == pytest.approx(BENCHMARK["direct"](image, 0), rel=1e-4)


def test_it_is_saved_and_is_the_same_on_two_ranks(cli, tmp_path):
    np.save(tmp_path / "a.npy", BASE[:14, :12, :12])
    flags = "--electrode-tortuosity", "--axis", 0, "--json"
    done = cli("homogenise", tmp_path / "a.npy", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    (tmp_path / "a.json").write_text(done.stdout)
    saved = fb.homogenise(tmp_path / "a.json").electrode_tortuosity
    assert saved == pytest.approx(factor(BASE[:14, :12, :12]), rel=SOLVED)


def test_a_core_that_lies_across_the_thickness_is_refused():
    row, column, depth = np.indices((12, 12, 6))
    image = np.where(np.hypot(row - 5.5, column - 5.5) > 6, 2, depth % 2)
    with pytest.raises(fb.InputError, match="see --through"):
        fb.homogenise(image, mask=2, electrode_tortuosity=True)
