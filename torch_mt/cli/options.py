"""Options and checks that several commands share."""

import csv
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..files.atomic import prepare
from ..noise.kinds import LEARNABLE

if TYPE_CHECKING:
    import torch

    from ..files.stored import FileOptions

INPUT = click.Path(exists=True, path_type=Path)
INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
_NAMES = "names, patterns with * or numbers from 1, with commas between. By default they are found."

noise_option = click.option(
    "--noise",
    type=click.Choice(["auto", *LEARNABLE, "rician"]),
    help="The kind of noise to learn. By default, whichever the data shows, if any.",
)
device_option = click.option("--device", default="cpu", show_default=True, help="cpu, cuda or cuda:N.")


def _level(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"it must be a number or auto, found {text!r}") from None


level_option = click.option(
    "--sigma",
    type=_level,
    metavar="NUMBER|auto",
    help="The noise of these samples, if it is not that of training. With auto, each sample's own.",
)


def _sides(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(side) for side in re.split("[x,×]", text))
    except ValueError:
        raise click.BadParameter(f"it must be whole numbers, as in 96 or 4x8x8; found {text!r}") from None


axes_option = click.option(
    "--axes",
    metavar="LETTERS",
    help="One for each axis, as in TC or ZYX. N is samples, C channels, and windows slide along T, Z, Y and X.",
)
window_option = click.option(
    "--window",
    type=_sides,
    metavar="SIDES",
    help="Along T, Z, Y and X in that order, as in 4x8x8. Chosen if not given.",
)
hum_option = click.option(
    "--hum",
    type=lambda text: text if text == "auto" else float(text),
    metavar="HERTZ",
    help="The frequency of the mains, or auto for 50 or 60, to remove their hum from a series. 0 leaves it in. "
    "By default it is auto in EDF and BDF, and 0 elsewhere.",
)
noise_scale_option = click.option(
    "--noise-scale",
    metavar="FILE|NAMES",
    help="A file with the noise's standard deviation in each coordinate of a sample, or at each place of a recording. "
    "Or a table's column of errors: one for all its values, or one for each, with commas between.",
)
rate_option = click.option("--rate", type=float, help="The samples a second, for --hum. EDF and BDF state it.")
mask_option = click.option(
    "--mask",
    type=INPUT_FILE,
    help="A file that is 0 where the input holds no data. Those values take no part, and come back as they are.",
)
unclip_option = click.option(
    "--unclip/--no-unclip", default=True, help="Whether to undo the bias of a recording's noise where it was clipped."
)
float_option = click.option(
    "--float/--no-float",
    "floats",
    default=None,
    help="Whether to write an image of integers as floats. By default a TIFF is, where rounding would cost the gain.",
)


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The answers to what a data file may leave open."""
    for option in (
        click.option("--labels", multiple=True, metavar="NAMES", help=f"A table's columns that take no part: {_NAMES}"),
        click.option("--columns", multiple=True, metavar="NAMES", help=f"Its columns of values: {_NAMES}"),
        click.option(
            "--decimal",
            type=click.Choice(["point", "comma"]),
            help="A table's decimal mark, if it is unclear.",
        ),
        click.option("--header/--no-header", default=None, help="Whether a table's first row of numbers is a header."),
        click.option("--samples-in", type=click.Choice(["rows", "columns"]), help="Along the first axis, or the last."),
        click.option("--key", help="The array or sheet to read from a file that holds several."),
    ):
        command = option(command)
    return command


def words(given: tuple[str, ...]) -> list[str] | None:
    return [word for row in csv.reader(given, skipinitialspace=True) for word in row if word] if given else None


def reading_options(
    key: str | None,
    samples_in: str | None,
    header: bool | None,
    decimal: str | None,
    columns: tuple[str, ...],
    labels: tuple[str, ...],
    axes: str | None,
) -> "FileOptions":
    """The options of a reader, from the flags of `file_options`. `axes` are those of --axes."""
    from ..files.stored import FileOptions
    from ..inputs.columns import ColumnRequest

    if axes is not None and samples_in:
        raise click.UsageError("--axes says where the samples are: leave out --samples-in")
    wanted = ColumnRequest(columns=words(columns), labels=words(labels))
    return FileOptions(key, samples_in == "columns", header, decimal and {"point": ".", "comma": ","}[decimal], wanted)


def existing(name: str | None) -> Path | None:
    """The file of this name, if it is that of one."""
    return Path(name) if name and Path(name).is_file() else None


def protect(output: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is one of the inputs under any name, or that cannot be written."""
    for path in inputs:
        if path is not None and output.exists() and output.samefile(path):
            raise ValueError(f"the output {output} would overwrite the input {path}: choose another name")
    prepare(output)


def find_device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, found {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} needs a CUDA GPU, and torch finds {torch.cuda.device_count()}: use --device cpu"
        )
    return device
