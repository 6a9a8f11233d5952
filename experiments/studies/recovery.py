"""How often each batch solver finds the exact ranks, and its NMSE, against the SNR."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from jax import Array
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import jaxbtd
from experiments.baselines.gradient import adam
from experiments.harness import style
from experiments.harness.monte_carlo import MonteCarlo
from experiments.harness.output import Output, Row
from experiments.harness.settings import Count, Positive, Ranks, Shape, Share
from experiments.studies.problem import (
    Estimate,
    Problem,
    draw_problem,
    score,
    solve_decompose,
    solve_hirls,
    solve_irls,
    summarize,
)

Method = Literal["decompose", "irls", "hirls", "gradient", "least_squares"]


@dataclass(frozen=True)
class Settings:
    """The table [recovery]."""

    methods: tuple[Method, ...] = get_args(Method)
    shape: Shape = (40, 35, 200)
    ranks: Ranks = (2, 3, 4, 5)
    max_blocks: Count = 10
    max_rank: Count = 10
    snr_db: tuple[float, ...] = (-15.0, -10.0, -5.0, 0.0, 5.0, 10.0, 15.0, 20.0)
    hirls_factor: Positive = 0.1
    """`hirls` gets lam = hirls_factor R L (I + J + K) sigma, at the caps."""
    gradient_steps: Count = 1000
    learning_rate: Positive = 0.3
    gradient_prune_tol: Share = 0.01
    """Gradient steps leave no exact zeros, so their ranks are read with this tolerance."""
    realizations: Count = 20
    batch_size: Count = 2


def run(settings: Settings, seed: int, output: Output) -> None:
    """Write recovery.csv and recovery.png."""

    def draw(key: Array, snr_db: Array) -> Problem:
        return draw_problem(
            key, settings.shape, settings.ranks, snr_db, (settings.max_blocks, settings.max_rank)
        )

    solvers: dict[str, Callable[[Problem], Estimate]] = {
        "decompose": solve_decompose,
        "irls": solve_irls,
        "hirls": functools.partial(solve_hirls, settings.hirls_factor),
        "gradient": functools.partial(_solve_gradient, settings),
        "least_squares": _solve_oracle,
    }
    runner = MonteCarlo(draw, seed, settings.realizations, settings.batch_size, output)
    rows: list[Row] = [
        {"method": method, "snr_db": snr_db}
        | summarize(runner.run(f"recovery_{method}_{snr_db}dB", solvers[method], score, snr_db))
        for method in settings.methods
        for snr_db in sorted(settings.snr_db)
    ]
    output.table("recovery", f"Rank recovery: {settings.realizations} realizations at each SNR", rows)
    output.figure("recovery", (9.5, 4), lambda figure: _plot(figure, settings, rows))


def _solve_gradient(settings: Settings, problem: Problem) -> Estimate:
    model = adam(problem.y, problem.start, *problem.weights, settings.gradient_steps, settings.learning_rate)
    model = jaxbtd.prune(model, settings.gradient_prune_tol)
    return Estimate(model, jaxbtd.block_ranks(model))


def _solve_oracle(problem: Problem) -> Estimate:
    """Least squares at the true ranks, started at the true factors."""
    fit = jaxbtd.irls(problem.y, problem.truth, lam=0.0, mu=0.0)
    return Estimate(fit.model, fit.ranks)


def _plot(figure: Figure, settings: Settings, rows: list[Row]) -> None:
    rate, error = figure.subplots(1, 2, sharex=True)
    for method, marker in zip(get_args(Method), "os^v ", strict=True):
        if method not in settings.methods:
            continue
        snr_db, exact, nmse = (
            [r[k] for r in rows if r["method"] == method] for k in ("snr_db", "exact_ranks", "nmse")
        )
        if method == "least_squares":  # it is told the ranks, so it has no rate
            error.semilogy(snr_db, nmse, "k--", linewidth=1, label="least squares at the true ranks")
        else:
            look: dict[str, Any] = {"color": style.COLORS[method], "marker": marker, "label": method}
            rate.plot(snr_db, exact, **look)
            error.semilogy(snr_db, nmse, **look)
    rate.set(title="Runs with exact ranks", xlabel="SNR (dB)", ylim=(-0.04, 1.04))
    rate.yaxis.set_major_formatter(PercentFormatter(1))
    error.set(title="Median NMSE over blocks", xlabel="SNR (dB)")
    style.legend_below(figure)
