"""The commands. Each imports what it needs when it runs, so that `lgf --help` answers at once."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lgf_fem.cli import launch
from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.core.version import __version__

if TYPE_CHECKING:
    from lgf_fem.cli.display import Display
    from lgf_fem.core.ranks import Ranks
    from lgf_fem.study.config.settings import Study

app = typer.Typer(
    help="Topology optimization and inverse problems on FEniCSx, accelerated by a learned gradient flow.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _output(metavar: str, help: str) -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=help)


StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, in TOML.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The results folder of a run.")]
Output = Annotated[Path | None, _output("DIR", "By default under results/.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the study.")]
Count = Annotated[
    int | None, typer.Option("--ranks", "-n", min=1, max=10**6, metavar="RANKS", help="Start this many MPI ranks.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from the folder's checkpoint.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what this command wrote earlier.")]


@contextmanager
def _job(count: int | None, *, resumable: bool = False) -> Iterator[tuple["Ranks", "Display"]]:
    """Start MPI, and turn any error into one message and an exit code."""
    ranks = launch.start(count)
    with launch.reporting(ranks, resumable=resumable):
        from lgf_fem.cli.display import Display

        yield ranks, Display(ranks)


def _read(study: Path, changes: list[str] | None, ranks: "Ranks") -> "Study":
    from lgf_fem.study.config.reading import parse_changes, read_study

    return ranks.on_root(lambda: read_study(study, parse_changes(changes or [])))


def _exit_if_failed(failures: Sequence[object]) -> None:
    if failures:
        sys.exit(launch.REJECTED)


def _version(asked: bool) -> None:
    if asked:
        print(f"lgf_fem {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_version, is_eager=True, help="Show the version."),
) -> None:
    pass


@app.command()
def run(
    study: StudyFile,
    output: Output = None,
    changes: Changes = None,
    count: Count = None,
    resume: Resume = False,
    force: Force = False,
    verify: Annotated[
        bool | None,
        typer.Option(
            "--verify/--no-verify",
            help="Verify the part at the end, and go on while it misses a limit. By default, if the study has limits.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Run a study. It also runs as: mpirun -n 4 lgf run STUDY."""
    with _job(count, resumable=True) as (ranks, display):
        from lgf_fem.results.destination import Destination
        from lgf_fem.study.run.pipeline import run_pipeline

        settings = _read(study, changes, ranks)
        destination = Destination(output or Path("results", study.stem), resume, force)
        done = run_pipeline(settings, study, destination, ranks, display, verify=verify)
    if done.summary["status"] == "stopped":
        display.say(f"Add --resume to continue{', and keep --verify' * bool(verify)}.")
        sys.exit(launch.INTERRUPTED)
    _exit_if_failed(done.summary["failures"])


@app.command()
def new(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME|FILE]", help="A bundled study, or a CAD or STL file. Without one, list them."),
    ] = None,
) -> None:
    """Copy a bundled study into this folder, or write a first study for a CAD file."""
    with launch.reporting():
        from lgf_fem.geometry.settings import SOLID_FORMATS
        from lgf_fem.study.config import bundled

        if name is None:
            for known, about in bundled.catalogue().items():
                print(f"{known:<22}{about}")
        elif Path(name).suffix.lower() in SOLID_FORMATS:
            from lgf_fem.study.commands.starter import write_starter

            study = write_starter(Path(name))
            command = shlex.join(["lgf", "check", str(study)])
            print(f"Wrote {study}. Its support and load are guesses. See them with: {command}")
        else:
            written = bundled.copy(name, Path())
            print(f"Wrote {', '.join(map(str, written))}. Run it with: lgf run {written[0]} -n 2")


@app.command()
def schema(
    output: Annotated[Path | None, _output("FILE.json", "By default it is printed.")] = None,
    force: Force = False,
) -> None:
    """Write the JSON Schema of a study, by which editors complete and check one."""
    with launch.reporting():
        from lgf_fem.study.config import schema as describing

        if output is None:
            print(describing.as_text(), end="")
        else:
            describing.write(output, force)
            print(f"Wrote {output}. Begin a study with the line: #:schema {output.resolve().as_posix()}")


@app.command()
def check(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file; or a CAD or STL file, to make one.")],
    output: Annotated[
        Path | None, _output("FILE.png", "The picture, with its page beside it. By default NAME-check.png.")
    ] = None,
    changes: Changes = None,
    count: Count = None,
) -> None:
    """Validate a study: list and draw its faces and regions, total its loads, and test its gradient."""
    with _job(count) as (ranks, display):
        from lgf_fem.geometry.settings import SOLID_FORMATS
        from lgf_fem.study.commands.check import MIN_RATE, check_study
        from lgf_fem.study.commands.survey import survey

        settings = None if study.suffix.lower() in SOLID_FORMATS else _read(study, changes, ranks)
        ranks.on_root(lambda: survey(study, settings, output, display.say, display.table), slow=True)
        if settings is None:
            return
        model, tests = check_study(settings, study, ranks)
        display.checked(model, tests, settings.unit_system)
        if not all(test.passed for test in tests):
            raise SolveError(f"The gradient fails the Taylor test: a last rate is below {MIN_RATE}.")
        display.say("The study is ready to run.")


@app.command()
def compare(
    study: StudyFile,
    output: Output = None,
    changes: Changes = None,
    count: Count = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Run a study without and with the flow: solves, work and seconds to the same objective."""
    with _job(count, resumable=True) as (ranks, display):
        from lgf_fem.results.destination import Destination
        from lgf_fem.results.stored import spelled
        from lgf_fem.study.commands import compare as comparing

        settings = _read(study, changes, ranks)
        display.catch_signals()
        destination = Destination(output or Path("results", f"{study.stem}-compare"), resume, force)
        outcome = comparing.compare(settings, study, destination, ranks, display)
        if outcome is None:
            display.say("Stopped. Add --resume to continue.")
            sys.exit(launch.INTERRUPTED)
        objective, rows, warnings = outcome
        spell = partial(spelled, settings.problem.model_dump(exclude_none=True), metric="objective")
        display.say(f"\nTo the objective {spell(objective)}, which both reach:")
        table: list[tuple[object, ...]] = [("", "solves", "work", "seconds", "final objective", "all solves", "epochs")]
        for row in rows:
            table.append((row.run, *row.spelled(), spell(row.final_objective), row.solves, row.epochs))
        display.table(table)
        display.say(f"{' '.join(comparing.in_words(rows))} See {destination.folder / 'compare.png'}.")
        plain, flow = rows[:2]
        if (loss := flow.final_objective - plain.final_objective) > 0.005 * abs(plain.final_objective):
            display.say(f"The flow ends above the plain run, by {spell(loss, digits=3)}.")
        for warning in warnings:
            display.say(f"{'Failed' if warning.is_failure else 'Warning'}: {warning.text}")
    _exit_if_failed([warning for warning in warnings if warning.is_failure])


@app.command()
def sweep(
    study: StudyFile,
    over: Annotated[list[str], typer.Option(metavar="KEY=A,B,C", help="Values of a key. Several keys combine.")],
    output: Output = None,
    changes: Changes = None,
    count: Count = None,
    ranks_per_case: Annotated[int | None, typer.Option(min=1, help="By default, as many cases at once as fit.")] = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Run a study for several values of its keys, side by side."""
    with _job(count, resumable=True) as (ranks, display):
        from lgf_fem.results.destination import Destination
        from lgf_fem.study.commands import sweep as sweeping
        from lgf_fem.study.config.reading import parse_changes

        axes = sweeping.parse_axes(over)
        display.catch_signals()
        destination = Destination(output or Path("results", f"{study.stem}-sweep"), resume, force)
        cases = sweeping.sweep(study, parse_changes(changes or []), axes, destination, ranks, ranks_per_case, display)
        verdicts = ["verdict", *(case.verdict for case in cases)]
        counts = ["warnings", *(len(case.warnings) or None for case in cases)]
        head, *rows = sweeping.table(list(axes), cases)
        for row, case in zip(rows, cases, strict=True):
            row[len(axes) + 2] = case.objective
        shown = zip([head, *rows], verdicts, counts, strict=True)
        display.table([[*row[: len(axes) + 5], verdict, count] for row, verdict, count in shown])
        for case in cases:
            if case.status in ("failed", "diverged", "infeasible"):
                display.say(f"{case.name} {case.status}: {case.message}")
        stopped = any(case.status == "stopped" for case in cases)
        if not stopped:
            display.say(f"See sweep.csv and sweep.png in {destination.folder}.")
        display.warn(sweeping.warning_lines(cases))
        if all(case.status in ("failed", "diverged") for case in cases):
            raise SolveError("Every case failed.")
    if stopped:
        display.say("Add --resume to continue.")
        sys.exit(launch.INTERRUPTED)
    _exit_if_failed([case for case in cases if case.verdict == "failed"])


@app.command()
def simulate(
    study: StudyFile,
    output: Annotated[Path | None, _output("FILE", "By default the study's own measurements file.")] = None,
    noise: Annotated[float, typer.Option(min=0, max=10, help="As a share of the readings' root mean square.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the noise.")] = 0,
    every: Annotated[int, typer.Option(min=1, metavar="N", help="Write only each Nth time step.")] = 1,
    changes: Changes = None,
    count: Count = None,
    force: Force = False,
) -> None:
    """Write synthetic measurements from a heat or wave study's true field."""
    with launch.reporting(ranks := launch.start(count)):
        from lgf_fem.study.commands import simulate as simulating

        settings = _read(study, changes, ranks)
        path = simulating.destination(settings, study, output)
        deviations = simulating.simulate(settings, study, path, noise, seed, every, ranks, force)
        if ranks.rank == 0:
            sizes = ", and for fluxes ".join(f"{deviation:.4g}" for deviation in deviations)
            print(f"Wrote {path}. Its noise has the standard deviation {sizes}.")


@app.command()
def view(
    folder: Folder,
    output: Annotated[Path | None, _output("FILE", "Save a .png, or a .gif of the series.")] = None,
    field: Annotated[str | None, typer.Option(help="Another field of the result, such as von_mises.")] = None,
    force: Force = False,
) -> None:
    """Show a result in a PyVista window, or save a picture or an animation."""
    with launch.reporting():
        from lgf_fem.results import stored, targets
        from lgf_fem.view import pictures

        results = stored.load(folder)
        if output is not None:
            targets.admit_picture(output, folder, force)
        for note in pictures.view(results, field, output):
            print(note)
        if output is not None:
            print(f"Wrote {output}.")


@app.command()
def report(folder: Folder) -> None:
    """Write report.html, one self-contained page, into a results folder."""
    with launch.reporting():
        from lgf_fem.view.pages.report import write_report

        print(f"Wrote {write_report(folder)}.")


def _shape_first(folder: Path, force: bool) -> None:
    with _job(1) as (ranks, display):
        from lgf_fem.study.run.pipeline import make_first_part

        display.say("The layout's surface is too rough for a solid, so the part is shaped first, as by lgf verify.")
        make_first_part(folder, force, ranks, display)
    if display.stop:
        display.say("The shape stage was stopped before its end. The same command goes on.")
        sys.exit(launch.INTERRUPTED)


@app.command()
def export(
    folder: Folder,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A .step solid, a .stl or .3mf surface, or a .inp deck.")
    ],
    level: Annotated[
        float | None,
        typer.Option(min=0.01, max=0.99, help="The density to cut at. By default the part keeps the design's volume."),
    ] = None,
    smoothing: Annotated[int, typer.Option(min=0, max=1000, help="Rounds of smoothing.")] = 20,
    mirror: Annotated[bool, typer.Option(help="Complete the part across its symmetry planes.")] = True,
    force: Force = False,
) -> None:
    """Write a design as a CAD solid, as a watertight surface, or as a deck for Abaqus and CalculiX."""
    with launch.reporting():
        from lgf_fem.study.commands import export as exporting
        from lgf_fem.study.part.design import Design

        exporting.admit(file, force)
        design = Design(folder)
        start = partial(launch.start, 1)
        exporting.require_no_input(design, file)
        notes = exporting.failures_of_part(design, file, force, level, smoothing, start, print)
        if file.suffix.lower() == ".inp":
            notes += exporting.export_deck(design, file, level, smoothing, start())
        elif file.suffix.lower() in (".step", ".stp"):
            notes += exporting.export_solid(
                design, file, level, smoothing, mirror, partial(_shape_first, folder, force)
            )
        else:
            notes += exporting.export_surface(design, file, level, smoothing, mirror)
        failures = list(dict.fromkeys(note.text for note in notes if note.is_failure))
        for note in notes:
            if note.text not in failures:
                print(f"Warning: {note.text}" if note.is_warning else note.text)
        if failures:
            print("\n  - ".join(["\nVerdict: failed. Do not use this part as it is.", *failures]))
    _exit_if_failed(failures)


@app.command()
def verify(
    source: Annotated[
        Path, typer.Argument(metavar="DIR|STUDY", help="A run for its design, or a study for its whole design space.")
    ],
    output: Output = None,
    part: Annotated[Path | None, typer.Option(metavar="FILE", help="Another part, under the study's loads.")] = None,
    cell_size: Annotated[float | None, typer.Option(metavar="LENGTH", help="Of the second-order cells.")] = None,
    changes: Changes = None,
    count: Count = None,
    force: Force = False,
) -> None:
    """Analyse a part as a solid: mass, stiffness, stress, frequency and buckling."""
    with _job(count) as (ranks, display):
        from lgf_fem.results import verification
        from lgf_fem.study.config.reading import parse_changes
        from lgf_fem.study.part import verify as verifying
        from lgf_fem.study.run.pipeline import make_first_part

        if cell_size is not None and not 1e-100 < cell_size < 1e100:
            raise InputError(f"--cell-size must be a positive length, not {cell_size:g}.")
        request = verifying.Request(source, output, part, cell_size, parse_changes(changes or []), force)
        if request.is_in_place and cell_size is None and make_first_part(source, force, ranks, display):
            verified = None if ranks.any(display.stop) else ranks.on_root(lambda: verification.load(source))
        else:
            display.verdict(verified := verifying.verify(request, ranks, display.say), request.folder)
    if verified is None:
        display.say("The shape stage was stopped before its end. The same command goes on.")
        sys.exit(launch.INTERRUPTED)
    _exit_if_failed(verified["failures"])
