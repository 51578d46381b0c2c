"""EDF and EDF+, as the array [signals, time] of the signals that share a sampling rate. Needs the `edf` extra."""

import re
import shutil
import warnings
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ...errors import require, warn
from ...inputs.columns import by_hand, listing
from ..stored import Options, Output, StoredArray, copy_range

_MARKERS = re.compile(r"status|trig|sti\b|event|mark", re.I)  # channels of codes, which hold no noise
_ANNOTATIONS = b"EDF Annotations"
_AT_ONCE = 1 << 20  # values


def _opened(path: Path) -> Any:
    """The values stay on disk. Latin-1 reads any byte, such as that of µV."""
    return require("edfio", "edf").read_edf(path, header_encoding="latin-1")


def _chosen(signals: Any, options: Options) -> list[int]:
    """Of those that are wanted, all at the rate of the one that `key` names, or at the rate with the most values."""
    names, wanted = [signal.label for signal in signals], options.wanted
    markers = [n for n, name in enumerate(names) if _MARKERS.match(name)]
    apart = markers if wanted.labels is None else by_hand(names, wanted.labels, "labels")
    places = by_hand(names, wanted.columns, "columns") if wanted.columns else sorted({*range(len(names))} - {*apart})
    if not places:
        raise ValueError("it holds no signal")
    values = Counter[int]()
    for n in places if options.key is None else by_hand(names, [options.key], "key"):
        values[signals[n].samples_per_data_record] += signals[n].samples_per_data_record
    return [n for n in places if signals[n].samples_per_data_record == values.most_common(1)[0][0]]


def _record_layout(file: IO[bytes]) -> tuple[list[int], int]:
    """Where each signal but the annotations starts in a data record, and the values of a record."""
    count = int(file.read(256)[252:])
    fields = file.read(256 * count)
    sizes = [int(fields[216 * count + 8 * n :][:8]) for n in range(count)]
    return [sum(sizes[:n]) for n in range(count) if fields[16 * n :][:16].strip() != _ANNOTATIONS], sum(sizes)


def _digital(signal: Any, physical: ndarray) -> ndarray:
    (low, high), (least, most) = signal.physical_range, signal.digital_range
    if low != high and least != most:  # or it was read as it is stored
        physical = least + (physical.astype(float) - low) * ((most - least) / (high - low))
    return physical.round().clip(min(least, most), max(least, most))


def read(path: Path, options: Options) -> StoredArray:
    with open(path, "rb") as file:
        if file.read(8).strip() != b"0":
            raise ValueError("it is no EDF file; BDF's 24 bits are not read")
    edf = _opened(path)
    signals, records = edf.signals, edf.num_data_records
    places = _chosen(signals, options)
    length = signals[places[0]].samples_per_data_record
    left = [signal.label for n, signal in enumerate(signals) if n not in places]

    def take(index: tuple) -> ndarray:  # opened anew each time, or the pages read would pile up
        rows, times = (slice(None) if part is ... else part for part in (*index, ...)[:2])
        start, stop, _ = times.indices(length * records)
        with warnings.catch_warnings(action="ignore"):  # edfio has said them once
            own, rate = _opened(path).signals, signals[places[0]].sampling_frequency
            parts = [own[n].get_data_slice(start / rate, stop / rate) for n in places[rows]]
        return np.array(parts, np.float32).reshape(len(parts), stop - start)

    def rewrite(target: IO[bytes], output: Output) -> None:
        """Every byte stays but those of these signals' values, which keep their ranges and steps."""
        result = output.in_any_order()
        with open(path, "rb") as source:
            starts, size = _record_layout(source)
            copy_range(source, target, 0, edf.bytes_in_header_record)
            for first in range(0, records, step := max(_AT_ONCE // size, 1)):
                count = min(step, records - first)
                block = np.frombuffer(source.read(2 * count * size), "<i2").reshape(count, size).copy()
                values = result.take((slice(None), slice(first * length, (first + count) * length)))
                for n, row in zip(places, values, strict=True):
                    block[:, starts[n] : starts[n] + length] = _digital(signals[n], row).reshape(count, length)
                target.write(block.tobytes())
            shutil.copyfileobj(source, target)

    if edf.reserved.startswith("EDF+D"):
        warn(f"{path} has pauses between its records, and they are taken to follow each other without any")
    others = ["its EDF header and annotations", *([f"the signals {listing(left)}"] if left else [])]
    return StoredArray((len(places), length * records), take, others, rewrite, labels=left, axes="CT")
