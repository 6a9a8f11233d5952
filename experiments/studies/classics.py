"""Success against noise on the small, crowded tensors by which the field judges a method."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from tqdm import tqdm

import jaxbtd
from experiments.harness import style
from experiments.harness.output import Output, Row
from experiments.harness.settings import Count, Positive, Ranks, Shape, require
from experiments.studies.problem import Estimate, Problem, draw_problem, solve_hirls, solve_irls
from jaxbtd import metrics, synthetic

Method = Literal["decompose", "irls", "hirls", "random_starts"]
# From here on the noise is below the rounding of single precision.
_NO_NOISE = 150
# Without noise their weights vanish and they can overflow, which under jit is a failed run and no error.
_irls, _hirls = jax.jit(solve_irls), jax.jit(solve_hirls)


@dataclass(frozen=True)
class Settings:
    """The table [classics]. Each shape goes with the ranks at its place."""

    shapes: tuple[Shape, ...] = ((10, 11, 12), (8, 8, 3), (9, 10, 3), (5, 6, 5), (5, 5, 5), (18, 18, 10))
    ranks: tuple[Ranks, ...] = ((2, 3, 4), (2, 3, 4), (1, 2, 3, 4), (2, 2, 2), (1,) * 7, (8, 6, 4, 5, 3))
    methods: tuple[Method, ...] = get_args(Method)
    snr_db: tuple[float, ...] = (15.0, 30.0, 45.0, 300.0)
    hirls_factor: Positive = 0.1
    starts: Count = 20
    """`random_starts` is told the ranks, and keeps the best of so many fits by alternating least squares."""
    realizations: Count = 20

    def __post_init__(self) -> None:
        require(len(self.shapes) == len(self.ranks), "shapes and ranks must have as many entries")


def run(settings: Settings, seed: int, output: Output) -> None:
    """Write classics.csv and classics.png."""
    cases = [
        (shape, ranks, snr_db)
        for shape, ranks in zip(settings.shapes, settings.ranks, strict=True)
        for snr_db in sorted(settings.snr_db)
    ]
    rows: list[Row] = []
    for shape, ranks, snr_db in tqdm(cases, "classics"):
        keys = jax.random.split(jax.random.key(seed), settings.realizations)
        problems = [draw_problem(key, shape, ranks, snr_db, (10, min(10, *shape[:2]))) for key in keys]
        case = {"shape": _name(shape, " x "), "ranks": _name(ranks, ", "), "snr_db": snr_db}
        rows += [{**case, **_measure(settings, method, problems)} for method in settings.methods]
    output.table("classics", f"The classics: {settings.realizations} realizations of each", rows)
    output.figure("classics", (9.5, 0.7 + 2.5 * -(-len(settings.shapes) // 3)), lambda f: _plot(f, rows))


def _name(sizes: tuple[int, ...], between: str) -> str:
    return between.join(map(str, sizes))


def _measure(settings: Settings, method: Method, problems: list[Problem]) -> Row:
    """A run succeeds if it has the exact ranks and leaves no more of the data than the truth does."""
    solvers: dict[str, Callable[[Problem], Estimate | jaxbtd.Fit]] = {
        "decompose": lambda problem: jaxbtd.decompose(problem.y),
        "irls": _irls,
        "hirls": functools.partial(_hirls, settings.hirls_factor),
        "random_starts": functools.partial(_best_of_random_starts, settings.starts),
    }
    right, settled, seconds = [], [], []
    for problem in problems:
        began = time.perf_counter()
        fit = jax.block_until_ready(solvers[method](problem))
        seconds.append(time.perf_counter() - began)
        left, noise = (
            metrics.relative_error(problem.y, jaxbtd.reconstruct(m)) for m in (fit.model, problem.truth)
        )
        exact = metrics.has_ranks(fit.ranks, jaxbtd.block_ranks(problem.truth))
        right.append(bool(exact and left <= noise + 1e-3))
        settled.append(isinstance(fit, jaxbtd.Fit) and bool(fit.settled))
    doubts = method == "decompose"
    return {
        "method": method,
        "success": np.mean(right),
        "settled": np.mean(settled) if doubts else None,
        "wrong_yet_settled": np.mean(np.greater(settled, right)) if doubts else None,
        "median_seconds": np.median(seconds),
    }


@functools.partial(jax.jit, static_argnums=0)
def _best_of_random_starts(starts: int, problem: Problem) -> Estimate:
    blocks, _, rank = problem.truth.a.shape
    live = problem.truth.a.any(1, keepdims=True)

    def fit(key: jax.Array) -> jaxbtd.ReweightedFit:
        a, b, c = synthetic.random_start(key, problem.y.shape, blocks, rank)
        return jaxbtd.irls(problem.y, jaxbtd.BTD(a * live, b * live, c), lam=0.0, mu=0.0)

    fits = jax.lax.map(fit, jax.random.split(jax.random.key(0), starts))
    best = jax.tree.map(lambda x: x[jnp.nanargmin(fits.relative_error)], fits)
    return Estimate(best.model, best.ranks)


def _plot(figure: Figure, rows: list[Row]) -> None:
    cases = list(dict.fromkeys((row["shape"], row["ranks"]) for row in rows))
    levels = sorted({row["snr_db"] for row in rows})
    panels = figure.subplots(-(-len(cases) // 3), min(len(cases), 3), sharex=True, sharey=True, squeeze=False)
    for axes in panels.flat[len(cases) :]:
        axes.remove()
    for axes, case in zip(panels.flat, cases, strict=False):
        for method, marker in zip(get_args(Method), "osv^", strict=True):
            own = [
                row["success"]
                for row in rows
                if (row["shape"], row["ranks"], row["method"]) == (*case, method)
            ]
            label = "best of random starts, told the ranks" if method == "random_starts" else method
            if own:
                axes.plot(own, marker=marker, color=style.COLORS.get(method, style.GREY), label=label)
        axes.set(title=f"{case[0]}, ranks {case[1]}", ylim=(-0.04, 1.04))
        axes.set_xticks(range(len(levels)), ["no noise" if x >= _NO_NOISE else f"{x:g} dB" for x in levels])
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supylabel("Runs with the exact ranks and a fit as close as the truth", fontsize=10)
    style.legend_below(figure)
