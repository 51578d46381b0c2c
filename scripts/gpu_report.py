"""All that a GPU can tell of this checkout, in one table: `check`, the GPU's tests, and times beside PCA and a copy.

It installs nothing. Each part is a process with its own share of the time, so that one failure does not stop the rest.
"""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import click

ROOT = Path(__file__).parents[1]
SECONDS = 450  # for all parts together
HEADER = ["part", "case", "batch", "µs", "÷ PCA", "÷ copy", "result"]
Row = list[str]


def output_of(arguments: list[str], seconds: float, log: Path) -> tuple[str, str | None]:
    """What Python prints with these arguments, and how it failed, if it did."""
    with log.open("w") as file:
        command = [sys.executable, "-u", "-X", "utf8", *arguments]
        try:
            code = subprocess.run(command, cwd=ROOT, stdout=file, stderr=subprocess.STDOUT, timeout=seconds).returncode
            fault = f"ended with status {code}" if code else None
        except subprocess.TimeoutExpired:
            fault = f"stopped after {seconds:.0f} s"
    return log.read_text("utf-8", "replace"), fault


def table_rows(text: str) -> list[Row]:
    """The cells of a table in Markdown, without its header."""
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")][2:]


def of_check(text: str) -> Iterator[Row]:
    for name, batch, error, microseconds, over_pca, result in table_rows(text):
        yield [name, batch, microseconds, over_pca, "–", result if error == "–" else f"{result}, error {error}"]


def of_tests(text: str) -> Iterator[Row]:
    outcomes = re.findall(r"^\S+::(.+?) (PASSED|FAILED|ERROR|SKIPPED)", text, re.MULTILINE)
    yield from ([name, *"––––", outcome] for name, outcome in outcomes if outcome in ("FAILED", "ERROR"))
    counts = (f"{sum(own == word for _, own in outcomes)} {word.lower()}" for word in ("PASSED", "SKIPPED"))
    yield [f"all {len(outcomes)}", *"––––", ", ".join(counts)]


@click.command(help=__doc__)
@click.option("--device", default="cuda", show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out", show_default=True)
def main(device: str, out: Path) -> None:
    parts = {
        "check": (["-m", "torch_mt", "check", "--device", device], of_check),
        "times": (["-m", "scripts.benchmarks.on_device", "--device", device], table_rows),
        "tests": (["-m", "pytest", "-v", "-p", "no:cacheprovider", "tests/inference/test_gpu.py"], of_tests),
    }
    out.mkdir(parents=True, exist_ok=True)
    deadline, rows, machine, failed = time.monotonic() + SECONDS, [HEADER, ["---"] * len(HEADER)], [], False
    for n, (part, (arguments, rows_of)) in enumerate(parts.items()):
        log, later = out / f"gpu-report-{part}.log", len(parts) - n - 1
        text, fault = output_of(arguments, (deadline - time.monotonic()) / (1 + 0.6 * later), log)
        machine = machine or re.findall(r"^- .*", text, re.MULTILINE)[:2]
        rows += [[part, *row] for row in rows_of(text)]
        if fault:
            last = text.strip().rpartition("\n")[2][:200].replace("|", "\\|")
            rows.append([part, f"see {log.name}", *"––––", f"FAILS: {fault}: {last}"])
        failed |= fault is not None
        report = "\n".join([*machine, "", *(f"| {' | '.join(row)} |" for row in rows)])
        (out / "gpu-report.md").write_text(report + "\n", "utf-8")
    click.echo(report)
    sys.exit(failed)


if __name__ == "__main__":
    main()
