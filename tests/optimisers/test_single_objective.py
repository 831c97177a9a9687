import numpy as np
import pytest

from models.optimisers.base import Problem, Search, SearchState
from models.optimisers.gwo import Gwo
from models.optimisers.jellyfish import Jellyfish
from models.optimisers.pso import Pso

# Off the origin, towards which some of these methods lean.
CENTRE = np.array([1.7, -2.4, 0.6, 3.1])
LOWER, UPPER = np.full(4, -5.0), np.full(4, 5.0)
OPTIMISERS = {
    "pso": Pso(),
    "hyperbolic": Pso(hyperbolic=True),
    "mpso": Pso(peer_pull=(2.0, 0.0)),
    "gwo": Gwo(),
    "mgwo": Gwo(rho=3.0),
    "jellyfish": Jellyfish(),
}
each = pytest.mark.parametrize("optimiser", OPTIMISERS.values(), ids=OPTIMISERS)


def bowl(positions):
    return ((positions - CENTRE) ** 2).sum(axis=1)


BOWL = Problem(bowl, LOWER, UPPER)


@each
def test_finds_a_shifted_optimum(optimiser):
    result = optimiser(BOWL, Search(40, 150))
    assert result.position == pytest.approx(CENTRE, abs=0.03)
    assert result.cost == bowl(result.position[None])[0]


@each
def test_keeps_to_its_bounds_and_budget_a_population_at_a_time(optimiser):
    seen = []
    result = optimiser(Problem(lambda x: seen.append(x.copy()) or bowl(x), LOWER, np.zeros(4)), Search(12, 30))
    assert np.shape(seen) == (30, 12, 4)
    assert np.min(seen) >= -5
    assert np.max(seen) <= 0
    assert result.evaluations == 360
    assert result.history == tuple(np.minimum.accumulate([bowl(x).min() for x in seen]))


@each
def test_the_seed_decides_everything(optimiser):
    first, again, other = (optimiser(BOWL, Search(10, 10, seed)) for seed in (3, 3, 4))
    assert first.history == again.history != other.history


def test_the_variants_differ():
    assert len({optimiser(BOWL, Search(10, 20)).cost for optimiser in OPTIMISERS.values()}) == len(OPTIMISERS)


@each
def test_a_start_is_tried_and_a_watcher_can_stop_the_search(optimiser):
    result = optimiser(BOWL, Search(10, 50, start=CENTRE[None], watch=lambda number, best, cost: number == 3))
    assert (result.cost, result.evaluations) == (0, 30)


@each
def test_a_cost_that_is_not_a_number_never_wins(optimiser):
    result = optimiser(Problem(lambda x: np.where(x[:, 0] > 1, np.nan, bowl(x)), LOWER, UPPER), Search(30, 60))
    assert 0.49 <= result.cost < 1


@each
def test_a_population_of_one_runs(optimiser):
    assert optimiser(BOWL, Search(1, 5)).evaluations == 5


def test_a_particle_moves_no_faster_than_the_clamp():
    seen = []
    Pso(inertia=(2.0, 2.0), max_speed=0.05)(Problem(lambda x: seen.append(x) or bowl(x), LOWER, UPPER), Search(20, 20))
    assert np.abs(np.diff(seen, axis=0)).max() == pytest.approx(0.5)


def test_hyperbolic_damping_never_touches_a_bound():
    downhill = Problem(lambda x: x.sum(axis=1), LOWER, UPPER)
    assert Pso()(downhill, Search(20, 8)).position.min() == -5
    assert Pso(hyperbolic=True)(downhill, Search(20, 8)).position.min() > -5


def test_the_wolves_scatter_follows_the_published_curves():
    assert [Gwo().scatter(spent) for spent in (0, 0.25, 1)] == [2, 1.5, 0]
    assert [Gwo(rho=2).scatter(spent) for spent in (0, 1 / 3, 1)] == pytest.approx([1, 0.75, 0])


def test_a_start_is_clipped_and_others_are_never_oneself():
    state = SearchState(BOWL, Search(3, 1, start=np.full((5, 4), 9.0)))
    assert (state.first_positions() == 5).all()
    assert {(index, other) for _ in range(50) for index, other in enumerate(state.others())} == {
        (index, other) for index in range(3) for other in range(3) if other != index
    }
