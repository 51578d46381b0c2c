"""EDF and its 24-bit form BDF, as the array [signals, time] of the signals of one rate. Needs the `edf` extra."""

import math
import re
import shutil
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ...errors import require, warn
from ...inputs.columns import ColumnNames, by_hand, listing, matched, share_a_name
from ..limits import check_fits_machine
from ..stored import FileOptions, Output, StoredArray, copy_range

_MARKERS = re.compile(r"status|trig|sti\b|event|mark", re.I)  # channels of codes, which hold no noise
_ANNOTATIONS = {"EDF Annotations", "BDF Annotations"}
_WIDTHS = {b"0": 2, b"\xffBIOSEMI": 3}  # bytes of a value, by the first field of the header
# Where each field starts in the 256 bytes that a signal has in the header.
_RANGES = (
    (104, "physical minimum", float),
    (112, "physical maximum", float),
    (120, "digital minimum", int),
    (128, "digital maximum", int),
)
_AT_ONCE = 1 << 20  # values
_BDF_HELD = 4  # bytes of memory while edfio reads a BDF, for each of its own


def _opened(path: Path, width: int) -> Any:
    """The values of an EDF stay on disk, and edfio holds those of a BDF. Latin-1 reads any byte, such as that of µV."""
    edfio = require("edfio", "edf")
    if width == 3:
        check_fits_machine(_BDF_HELD * path.stat().st_size, "its signals", "Cut it into several files")
    return (edfio.read_edf if width == 2 else edfio.read_bdf)(path, header_encoding="latin-1")


def _chosen(signals: Any, options: FileOptions) -> list[int]:
    """Choose among the wanted signals those of one sampling rate: that of `key`, or the rate with the most values."""
    names, wanted = [signal.label for signal in signals], options.wanted
    markers = [n for n, name in enumerate(names) if _MARKERS.match(name)]
    apart = markers if wanted.labels is None else by_hand(names, wanted.labels, "labels")
    places = by_hand(names, wanted.columns, "columns") if wanted.columns else sorted({*range(len(names))} - {*apart})
    if wanted.names and share_a_name((names[n] for n in places), wanted.names.columns):
        places = matched(names, wanted.names.columns, "it", "signal")
        if len({signals[n].samples_per_data_record for n in places}) > 1:
            raise ValueError(f"its signals {listing(wanted.names.columns)} differ in their sampling rates")
    if not places:
        raise ValueError("it holds no signal")
    values = Counter[int]()
    for n in places if options.key is None else by_hand(names, [options.key], "key"):
        values[signals[n].samples_per_data_record] += signals[n].samples_per_data_record
    return [n for n in places if signals[n].samples_per_data_record == values.most_common(1)[0][0]]


def _number(field: bytes, name: str, kind: type = int, least: float = -math.inf) -> Any:
    text = field.decode("latin-1").strip()
    with suppress(ValueError):
        if math.isfinite(value := kind(text)) and value >= least:
            return value
    expected = "a whole number" if kind is int else "a number with a decimal point"
    bound = f" of at least {least:g}" if math.isfinite(least) else ""
    raise ValueError(f"its header is damaged: {name} is {text!r}, expected {expected}{bound}")


def _signal_fields(fields: bytes, number: int) -> tuple[str, int]:
    """The label of one signal and its values in a record, from the second part of the header."""
    count = len(fields) // 256
    label = fields[16 * number :][:16].decode("latin-1").strip()

    def field(offset: int) -> bytes:
        return fields[offset * count + 8 * number :][:8]

    for offset, name, kind in _RANGES if label not in _ANNOTATIONS else ():
        _number(field(offset), f"the {name} of signal {label!r}", kind)
    return label, _number(field(216), f"the number of samples in a record of signal {label!r}", least=1)


def _record_layout(path: Path) -> tuple[list[int], int, int]:
    """Where each signal but the annotations starts in a data record, the values of a record, and their bytes.

    The header is checked on the way. edfio trusts it, and would read noise or fail without naming the field.
    """
    with open(path, "rb") as file:
        head = file.read(256)
        if (width := _WIDTHS.get(head[:8].strip())) is None:
            raise ValueError("it is neither an EDF nor a BDF file")
        count = _number(head[252:], "the number of signals", least=1) if len(head) == 256 else 1
        if len(fields := file.read(256 * count)) < 256 * count:
            raise ValueError("it is truncated within its header")
    if (length := _number(head[184:192], "the length of the header")) != 256 * (count + 1):
        raise ValueError(
            f"its header is damaged: it claims {length} bytes, but {count} signals take {256 * (count + 1)}"
        )
    labels, sizes = zip(*(_signal_fields(fields, number) for number in range(count)), strict=True)
    if not set(labels) <= _ANNOTATIONS and not _number(head[244:252], "the duration of a record", float, 0):
        raise ValueError("its header is damaged: the duration of a record is 0")
    records = _number(head[236:244], "the number of records", least=-1)  # -1 while a recording still runs
    held, rest = divmod(path.stat().st_size - length, width * sum(sizes))
    if held < max(records, 1):
        raise ValueError(
            f"it is truncated, or its header is wrong: it holds {held:,} whole records of {max(records, 1):,}"
        )
    if rest and held > records >= 0:
        raise ValueError(f"its header is damaged: {records:,} records of {sum(sizes):,} values do not fit its size")
    return [sum(sizes[:n]) for n, label in enumerate(labels) if label not in _ANNOTATIONS], sum(sizes), width


def _digital(signal: Any, physical: ndarray) -> ndarray:
    (low, high), (least, most) = signal.physical_range, signal.digital_range
    if low != high and least != most:  # or it was read as it is stored
        physical = least + (physical.astype(float) - low) * ((most - least) / (high - low))
    return physical.round().clip(min(least, most), max(least, most))


def read(path: Path, options: FileOptions) -> StoredArray:
    starts, size, width = _record_layout(path)
    edf = _opened(path, width)
    signals, records = edf.signals, edf.num_data_records
    places = _chosen(signals, options)
    length = signals[places[0]].samples_per_data_record
    rate = signals[places[0]].sampling_frequency
    left = [signal.label for n, signal in enumerate(signals) if n not in places]

    def take(index: tuple) -> ndarray:  # opened anew each time, or the pages read would pile up
        rows, times = (slice(None) if part is ... else part for part in (*index, ...)[:2])
        start, stop, _ = times.indices(length * records)
        with warnings.catch_warnings(action="ignore"):  # edfio has said them once
            reopened = _opened(path, width).signals if width == 2 else signals
            parts = [reopened[n].get_data_slice(start / rate, stop / rate) for n in places[rows]]
        return np.array(parts, np.float32 if width == 2 else np.float64).reshape(len(parts), stop - start)

    def rewrite(target: IO[bytes], output: Output) -> None:
        """Every byte stays but those of these signals' values, which keep their ranges and steps."""
        result = output.in_any_order()
        with open(path, "rb") as source:
            copy_range(source, target, 0, edf.bytes_in_header_record)
            for first in range(0, records, step := max(_AT_ONCE // size, 1)):
                count = min(step, records - first)
                block = np.frombuffer(source.read(width * count * size), np.uint8).reshape(count, size, width).copy()
                values = result.take((slice(None), slice(first * length, (first + count) * length)))
                for n, row in zip(places, values, strict=True):
                    digits = _digital(signals[n], row).astype("<i4").view(np.uint8).reshape(count, length, 4)
                    block[:, starts[n] : starts[n] + length] = digits[..., :width]
                target.write(block.tobytes())
            shutil.copyfileobj(source, target)

    if edf.reserved.startswith(("EDF+D", "BDF+D")) and not edf.is_continuous:
        warn(f"{path} has pauses between its records, and they are taken to follow each other without any")
    others = ["its EDF header and annotations", *([f"the signals {listing(left)}"] if left else [])]
    labels = [signals[n].label for n in places]
    names = ColumnNames(labels, left) if all(labels) and len(set(labels)) == len(labels) else None
    shape = (len(places), length * records)
    units = [signals[n].physical_dimension for n in places]
    return StoredArray(
        shape, take, others, rewrite, names, named_axis=0, labels=left, axes="CT", rate=rate, units=units
    )
