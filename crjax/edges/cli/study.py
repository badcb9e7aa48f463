"""The commands that simulate."""

import re
from pathlib import Path
from typing import Any

import click

from crjax.drivers.options import build_analysis, options_for, split_options
from crjax.drivers.planning.plan import plan as plan_study
from crjax.drivers.studies import replaying
from crjax.drivers.studies.files import read_study
from crjax.drivers.studies.forecast import forecast
from crjax.drivers.studies.store import load_study
from crjax.edges.cli import waiting
from crjax.edges.cli.help import Command
from crjax.edges.cli.presentation import Presentation, presentation_options
from crjax.edges.cli.shared import (
    MODEL_HELP,
    ModelCommand,
    analysis_options,
    given_for_analysis,
    grouped,
    output_options,
    print_result,
    protect,
    show,
    take,
)
from crjax.edges.cluster import connected
from crjax.edges.studies import run_study
from crjax.types.status import Error


@click.command(cls=Command, epilog="crjax study examples/coverage.toml --out results")
@click.argument("file")
@click.option(
    "--out", is_eager=True, metavar="DIR", help="Store each chunk here; the same command resumes."
)
@click.option("--shard", metavar="I/K", help="Run only share I of K, from 1; it needs --out.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--keep", is_flag=True, help="Store every replicate's result as Parquet; it needs --out."
)
@click.option(
    "--chunk-size", type=int, metavar="K", help="Replicates in a chunk; it changes no result."
)
@click.option(
    "--replay", nargs=2, type=(str, int), metavar="DESIGN K", help="Show only replicate K, from 1."
)
@click.option("--device", metavar="NAME", help="cpu, gpu, or auto, which takes any GPUs.")
@click.option("--dry-run", is_flag=True, help="Time a pilot, and say what the study will cost.")
@presentation_options
@output_options
def study(file: str, replay: tuple[str, int] | None, dry_run: bool, **options: Any) -> None:
    """Run the study in the TOML FILE. Given a stored study's folder, show it and run nothing."""
    how = take(options, ("out", "shard", "scheduler", "keep", "chunk_size", "device"))
    protect(file, options)
    presentation = Presentation.taken_from(options)
    if Path(file).is_dir():
        if replay or dry_run or any(how.values()):
            raise Error("a folder is only shown; to go on with it, give its TOML file and --out")
        presentation.show(load_study(file), **options)
        return
    if how["keep"] and "out" not in how:
        raise Error("--keep needs a folder to keep the results in (--out)")
    if "shard" in how:
        if not (found := re.fullmatch(r"(\d+)/(\d+)", how["shard"])):
            raise Error(f"--shard takes I/K, such as 3/10, not {how['shard']!r}")
        how["shard"] = tuple(map(int, found.groups()))
    described = read_study(file)
    presentation.refuse_unknown_names(described)
    if replay:
        show(
            replaying.replay(described, *replay, device=how.get("device", "auto")), None, **options
        )
    elif dry_run:
        with connected(how.pop("scheduler", None)) as cluster:
            print_result(forecast(described, cluster=cluster, **how), None, options["as_json"])
    else:
        waiting.end()
        how["keep"] |= presentation.needs_replicates(described)
        presentation.show(run_study(described, **how), **options)


def _numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise Error(f"{option} takes numbers with commas between them, not {text!r}") from None


@click.command(cls=ModelCommand, epilog="crjax plan --n 500 --p 0.1,0.2 --precision 0.2")
@click.option(
    "--n", "--N", "size", required=True, type=int, metavar="N", help="A guess at the size."
)
@click.option(
    "--p",
    required=True,
    metavar="LIST",
    help="A guess at capture on each occasion, or several: 0.1,0.2.",
)
@click.option(
    "--precision",
    required=True,
    type=float,
    metavar="SHARE",
    help="Wanted half-width over N, such as 0.2.",
)
@click.option("--occasions", default="2:10", metavar="LIST", help="Such as 3,5,8; by default 2:10.")
@click.option(
    "--recapture-ratio",
    default=1.0,
    metavar="RATIO",
    help="Recapture over first capture; by default 1.",
)
@click.option(
    "--replicates", default=1000, metavar="K", help="Data sets for each design; by default 1000."
)
@grouped(
    "Model and priors", "--model", default="M0", metavar="NAME", help=f"By default M0. {MODEL_HELP}"
)
@analysis_options(unused=["by_occasion"])
@output_options
def plan(size: int, p: str, occasions: str, model: str, **options: Any) -> None:
    """Find how many occasions give a wanted precision."""
    given = given_for_analysis(options)
    wanted = take(options, ("precision", "recapture_ratio", "replicates"))
    wanted |= {"p": _numbers(p, "--p"), "occasions": _lengths(occasions)}
    analysis = build_analysis(model, given)
    _, of_analysis = split_options(given, options_for(type(analysis.model)))
    result = plan_study(analysis.model, size, **wanted, **of_analysis)
    show(result, None, **options)


def _lengths(text: str) -> list[float]:
    """From "2:10" or "3,5,8". A fraction is passed on, for the plan to refuse."""
    if span := re.fullmatch(r"(\d{1,4})[:-](\d{1,4})", text):
        first, last = map(int, span.groups())
        return list(range(first, last + 1))
    return [int(t) if t % 1 == 0 else t for t in _numbers(text, "--occasions")]
