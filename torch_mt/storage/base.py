"""The base class of the three denoisers: a model in buffers, and one record that is stored beside it.

A model file, a state dict and a pickle all hold the record as a tree of plain values and tensors, which names no class.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from enum import Enum, auto
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from ..errors import expect
from ..files import records
from ..files.records import MAX_BYTES, Path
from ..inputs.columns import ColumnNames
from ..model import Model, flat
from ..model.buffers import GraphBuffers, has_only_drifted
from ..model.checks import check_forms
from ..model.model import ModelScalars
from ..model.scaling import SPLIT_LAYOUT
from ..model.traits import UNKNOWN
from ..native.modes import plain_torch
from ..native.simd import padded
from ..native.torch_private import ResizedOnLoad, buffers_of, submodules_in
from ..noise import kinds
from ..noise.report import NoiseReport
from . import migrate
from .layout import BUFFERS, EXTRA_STATE, PICKLED, packed_extra_state


class RecordPurpose(Enum):
    """What a record is made for. That decides how much of a denoiser it holds."""

    STATE_DICT = auto()  # what calls need beside the buffers
    FILE = auto()  # the model as well
    EXACT_FILE = auto()  # and the training samples that a stream needs to go on as if unbroken
    PICKLE = auto()  # all but those samples
    COPY = auto()  # everything


class Record(Protocol):
    """A dataclass with all that a kind of denoiser stores."""

    model: Model | None

    def check(self, max_bytes: int | None) -> None:
        """Raise ValueError unless the kernels can safely run on it, within so much memory."""

    def with_gaps_filled(self) -> Self:
        """A copy of the record for a denoiser that takes NaN for a gap and fills it."""


def check_model(model: Model, max_bytes: int | None, scatter_matrices: bool) -> dict[str, int]:
    """Check a model that was read, and return the sizes of its axes.

    Small tensors can describe large work: padded bases, and for learning the `scatter_matrices` of the landmarks.
    """
    sizes = model.check()
    needed = 0
    for each in model.with_those_within():
        expect(each.facts.noise.kind in (*kinds.NAMES, UNKNOWN), "the traits of the noise are out of range")
        landmarks, directions, rank = each.mixture.bases.shape
        needed += 4 * landmarks * padded(rank) * (directions + 5)
        needed += 8 * landmarks * (rank**2 + each.frame.size) if scatter_matrices else 0
    if max_bytes is not None and needed > max_bytes:
        raise ValueError(f"it would take {needed:,} bytes of memory, over the limit max_bytes = {max_bytes:,}")
    return sizes


class Denoiser(ResizedOnLoad):
    """A module whose buffers hold a learned model. A subclass says what else it stores, and how it denoises."""

    _KIND: ClassVar[str]  # the name that its model files carry
    _RECORD: ClassVar[Any]  # the dataclass of its record
    _RESTORED: ClassVar[tuple[str, ...]]  # the attributes that `_restore` sets

    def __init__(self) -> None:
        super().__init__()
        self.graph_buffers = GraphBuffers()

    def _record(self, purpose: RecordPurpose) -> Any:
        """The denoiser's `Record`, with as much as this purpose calls for."""
        raise NotImplementedError

    def _restore(self, record: Any) -> None:
        """Take on all that a record holds, except for the buffers."""
        raise NotImplementedError

    # What was learned

    @property
    def _names(self) -> ColumnNames | None:
        raise NotImplementedError

    @property
    def sigma(self) -> float | None:
        """The training noise level: 0 if none was found, and None while it is neither given nor estimated."""
        raise NotImplementedError

    @property
    def noise(self) -> NoiseReport:
        """What is known of the training noise."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str] | None:
        """The names of the coordinates or channels, if the training data had any. Other data is matched by them."""
        return None if self._names is None else list(self._names.columns)

    @property
    def labels(self) -> list[str] | None:
        """The names of the other columns of that data, which took no part."""
        return None if self._names is None else list(self._names.labels)

    def summary(self) -> dict[str, Any]:
        """What was learned, by name, as `torch-mt inspect` prints it. The entries are for reading, and may change."""
        model = self.graph_buffers.model()
        entries = {
            "kind": self._KIND,
            "sample shape": model.facts.shape,
            "samples seen": model.facts.samples,
            "sigma": self.sigma or 0.0,
            "noise": self.noise.describe(),
            "subspace rank": model.mixture.rank,
            **model.graph.totals(),
            **self._details(),
        }
        if self.columns:
            entries |= {"columns": self.columns, "labels": self.labels}
        return entries

    def _details(self) -> dict[str, Any]:
        """The entries of the summary that are particular to a kind of denoiser."""
        raise NotImplementedError

    # Model files

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically. It holds no training sample."""
        self._save(path, RecordPurpose.FILE)

    def _save(self, path: Path, purpose: RecordPurpose) -> None:
        self.graph_buffers.model()  # raises NotFittedError if there is none
        with plain_torch():
            records.save(path, self._KIND, self._record(purpose))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = MAX_BYTES, allow_missing: bool = False) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`.

        With `allow_missing` it fills gaps, even if it was learned without that setting.
        """

        def checked_record(version: int, tree: Any) -> Any:
            record = records.from_tree(cls._RECORD, migrate.file_tree(cls._KIND, version, tree))
            expect(record.model is not None, "it holds no model")
            record.check(max_bytes)
            return record

        with plain_torch():
            record = records.load(path, cls._KIND, checked_record, max_bytes)
            return cls._from_record(record.with_gaps_filled() if allow_missing else record)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        denoiser = cls()
        denoiser._take(record)
        return denoiser

    def _take(self, record: Record) -> None:
        """Become the denoiser of this record, whose model lies on the CPU."""
        with plain_torch():
            self._restore(record)
            self.graph_buffers.hold(record.model)

    # State dicts

    def get_extra_state(self) -> Tensor:
        buffers = self.graph_buffers
        return packed_extra_state(self._record(RecordPurpose.STATE_DICT), buffers.numbers, buffers_of(buffers))

    def set_extra_state(self, state: Tensor) -> None:
        """Take the extra state.

        After `_prepare_for` nothing is left to do, but transformers hands this over alone, and then each buffer.
        """
        if state.cpu().equal(self.get_extra_state()):
            return
        with self._reading_state_dict():
            shapes = migrate.announced_shapes(state)
            stand_ins = {
                name: torch.empty(shapes[name], dtype=flat.placeholder(name, 0).dtype, device="meta")
                for name in dict.fromkeys([*flat.NAMES, *shapes])
            }

        def load(buffers: dict[str, Tensor]) -> None:
            self._prepare_for({BUFFERS + name: tensor for name, tensor in buffers.items()} | {EXTRA_STATE: state}, "")

        self.graph_buffers.await_buffers(stand_ins, load)

    @contextmanager
    def _reading_state_dict(self) -> Iterator[None]:
        try:
            with plain_torch():
                yield
        except (KeyError, ValueError, TypeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise RuntimeError(f"the state dict holds no valid {self._KIND}: {cause}") from error

    def _prepare_for(self, state: dict[str, Any], prefix: str) -> None:
        """Check a state dict and take on its model, so that torch finds buffers of the right sizes to copy into."""
        with self._reading_state_dict():
            migrate.state_dict(self._KIND, state, prefix)
        entries = self.state_dict(keep_vars=True)
        if not any(prefix + key in state for key in entries if key == EXTRA_STATE or key.startswith(BUFFERS)):
            return
        entries = {
            key: entries[key] for key in (EXTRA_STATE, *(BUFFERS + name for name in buffers_of(self.graph_buffers)))
        }
        if record := self._record_unless_averaged(state, prefix, entries):
            self._take(record)
            with plain_torch():
                entries = {BUFFERS + name: tensor for name, tensor in flat.as_buffers(record.model).items()}
            entries[EXTRA_STATE] = self.get_extra_state()
        device = state[prefix + BUFFERS + "landmarks"].device
        state.update({prefix + key: tensor.to(device) for key, tensor in entries.items()})

    def _record_unless_averaged(self, state: Mapping[str, Any], prefix: str, present: Mapping[str, Tensor]) -> Any:
        """The record in a state dict, or None if that is the `present` one as a moving average has rounded it."""
        pairs: list[tuple[Any, Tensor]] = [(state.get(prefix + key), tensor) for key, tensor in present.items()]
        alike = all(isinstance(new, Tensor) and new.shape == old.shape and not old.is_meta for new, old in pairs)
        if not (alike and all(has_only_drifted(*pair) for pair in pairs)):
            return self._record_in(state, prefix)
        if all(new.dtype == old.dtype for new, old in pairs):
            with suppress(RuntimeError):  # a valid one is another model, however near
                return self._record_in(state, prefix)
        return None

    def _record_in(self, state: Mapping[str, Any], prefix: str) -> Any:
        """The checked record in a state dict, with a copy of its model on the CPU."""
        with self._reading_state_dict():
            extra = records.unpacked(state[prefix + EXTRA_STATE])
            record = records.from_tree(self._RECORD, extra["record"])
            numbers = records.from_tree(ModelScalars | None, extra["numbers"])
            tensors = {
                name: _copy_like(state[prefix + BUFFERS + name], flat.placeholder(name, 0))
                for name in flat.names_for(numbers)
            }
            model = None
            if numbers is not None:
                model = flat.assemble(tensors, *numbers)
                for each in model.with_those_within():
                    check_forms(each.frame.scaling, SPLIT_LAYOUT, {"2": 2})
                model = flat.joined(model)
            record = replace(record, model=model)
            record.check(None)
            for name, tensor in flat.as_buffers(model).items() if model else ():
                expect(tensors[name].shape == tensor.shape, f"{name} has shape {list(tensors[name].shape)}")
            return record

    # Pickles and copies

    def _pickled(self, purpose: RecordPurpose) -> dict[str, Any]:
        """The module's attributes, with trees in the place of its buffers' module and of all that the record holds."""
        state = {name: value for name, value in super().__getstate__().items() if name not in self._RESTORED}
        state["_modules"] = submodules_in(state) | {"graph_buffers": None}
        with plain_torch():
            state[PICKLED] = {
                "format_version": records.VERSION,
                "record": records.to_tree(self._record(purpose)),
                "numbers": records.to_tree(self.graph_buffers.numbers),
                "buffers": self.graph_buffers.tensors(),
            }
        return state

    def __getstate__(self) -> dict[str, Any]:
        return self._pickled(RecordPurpose.PICKLE)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(deepcopy(self._pickled(RecordPurpose.COPY), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        with plain_torch():
            state = migrate.pickled_state(self._KIND, state)
            stored = state[PICKLED]
            super().__setstate__({name: value for name, value in state.items() if name != PICKLED})
            self.graph_buffers = GraphBuffers(
                stored["buffers"], records.from_tree(ModelScalars | None, stored["numbers"])
            )
            self._restore(records.from_tree(self._RECORD, stored["record"]))


def _copy_like(tensor: Tensor, like: Tensor) -> Tensor:
    """A copy on the CPU. Integers that a moving average has made floats are rounded."""
    tensor = tensor.detach().to("cpu", copy=True).contiguous()
    if tensor.is_floating_point() and not like.is_floating_point():
        return tensor.round().to(like.dtype)
    return tensor
