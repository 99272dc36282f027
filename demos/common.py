"""The command line and the output that all demos share."""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx_hmr as hmr


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with ``--output`` and ``--quick``. A demo may add to it."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output",
        type=_folder,
        default="output",
        metavar="DIR",
        help="the folder for the results (default: output)",
    )
    parser.add_argument("--quick", action="store_true", help="use small sizes")
    return parser


def _folder(name: str) -> Path:
    """Create the folder now, so that a bad name does not cost a whole run."""
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot create {name}: {error.strerror}") from None
    return Path(name)


def report(*items: object) -> None:
    """Print on rank 0. All ranks evaluate the arguments, so these may be collective calls."""
    if MPI.COMM_WORLD.rank == 0:
        print(*items, flush=True)


def picture(solution: object, path: Path, title: str) -> None:
    """Write a PyVista picture. A machine that cannot render still gets the other results."""
    try:
        hmr.plot.picture(solution, path, title=title)
    except RuntimeError as error:
        report(f"{path} is left out: {error}")
