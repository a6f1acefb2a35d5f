"""The options of the workflows, in groups. A flag and a keyword are the same option.

A field whose type is `Any` takes its flag's text or a Python value. None means "not given".
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from tomo import _checks
from tomo._errors import InputError
from tomo._keywords import gather
from tomo.io.reading import PathLike, as_path
from tomo.records.picks import SENSES
from tomo.workflows.spelling import as_text, flag

_PENALTIES = "damp", "smooth", "tv", "prior_covariance", "prior_precision"


@dataclass(frozen=True, eq=False)
class Group:
    def given(self) -> dict[str, Any]:
        values = ((one, getattr(self, one.name)) for one in fields(self))
        return {one.name: v for one, v in values if v is not None and v is not one.default}

    def spelled(self) -> dict[str, Any]:
        """What is given, as a result's settings and a checkpoint hold it."""
        texts = {one.name for one in fields(self) if one.type is Any}
        return {
            name: as_text(value) if name in texts else np.asarray(value).tolist()
            for name, value in self.given().items()
        }

    def refuse(self, subject: str) -> None:
        for name in self.given():
            raise InputError(f"{flag(name)} does not apply to {subject}")

    def _require_counts(self, *names: str) -> None:
        for name in self.given().keys() & names:
            _checks.integer(name, getattr(self, name))


@dataclass(frozen=True, eq=False)
class TableOptions(Group):
    """How picks are read."""

    columns: Any = None
    sensors: Any = None
    sheet: str | None = None
    z: str | None = None

    def __post_init__(self) -> None:
        _checks.one_of("z", self.z, SENSES)


@dataclass(frozen=True, eq=False)
class ScanOptions(Group):
    """How a scan is read, and where its axis and its cells are."""

    center: Any = None
    tilt: Any = None
    center_sweep: Any = None
    size: int | None = None
    rows: Any = None
    bin: int | None = None
    angles: Any = None
    radians: Any = None
    flat: Any = None
    dark: Any = None
    axes: Any = None
    pitch: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    filter: str | None = None
    values: str | None = None
    rings: bool = False
    air: bool = False

    def __post_init__(self) -> None:
        self._require_counts("size", "bin")
        if isinstance(self.center, str) and self.center == "auto":
            object.__setattr__(self, "center", None)


@dataclass(frozen=True, eq=False)
class CellOptions(Group):
    extent: Any = None
    cell: float | None = None
    shape: Any = None
    section: bool = False
    rays: str | None = None

    def __post_init__(self) -> None:
        _checks.one_of("rays", self.rays, (None, "auto", "straight", "bent"))


@dataclass(frozen=True, eq=False)
class SolveOptions(Group):
    """The objective, and how it is minimized."""

    damp: Any = None
    smooth: Any = None
    smooth_order: int | None = None
    rule: str | None = None
    sigma: Any = None
    tv: Any = None
    axis_weights: Any = None
    nonnegative: bool = False
    bounds: Any = None
    velocity_bounds: Any = None
    misfit: Any = None
    prior_covariance: Any = None
    prior_precision: Any = None
    data_covariance: Any = None
    relaxation: float | None = None
    blocks: int | None = None
    normal_equations: Any = None
    method: str | None = None
    precondition: Any = None
    tol: float | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        self._require_counts("iterations")
        if self.velocity_bounds is not None and self.bounds is not None:
            raise InputError("give either --velocity-bounds, or --bounds on the slowness")

    @property
    def names_a_penalty(self) -> bool:
        """Even one of 0, which asks for none."""
        return not self.given().keys().isdisjoint(_PENALTIES)

    @property
    def fixes_a_penalty(self) -> bool:
        """Its meaning depends on sigma, unlike that of one which is chosen."""
        given = self.spelled()
        return any(given.get(name, "auto") != "auto" for name in _PENALTIES)


@dataclass(frozen=True, eq=False)
class TermOptions(Group):
    """What a survey's times hold beside the ground's slowness."""

    delay: bool = False
    statics: str | None = None
    anisotropy: bool = False

    def __post_init__(self) -> None:
        _checks.one_of("statics", self.statics, (None, "sources", "receivers", "both"))
        for name in "delay", "anisotropy":
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, as it is fitted, but is {value!r}")


@dataclass(frozen=True, eq=False)
class StepOptions(Group):
    """What `invert` may do in place of one linear solve, or after it."""

    strategy: str | None = None
    steps: int | None = None
    prior: str | None = None
    rank: int | None = None
    draws: int | None = None

    def __post_init__(self) -> None:
        self._require_counts("steps", "draws")
        _checks.one_of("strategy", self.strategy, (None, "jumping", "creeping"))
        _checks.one_of("prior", self.prior, (None, "smooth", "uniform"))

    @property
    def truncates(self) -> bool:
        return self.prior is not None or self.rank is not None


@dataclass(frozen=True, eq=False)
class OutputOptions(Group):
    output: Any = None
    report: PathLike | None = None
    curve: PathLike | None = None
    json: bool = False
    residuals: PathLike | None = None

    @property
    def paths(self) -> list[Path]:
        is_one = isinstance(self.output, str | os.PathLike) or not hasattr(self.output, "__iter__")
        return [as_path(p) for p in ([self.output] if is_one else self.output) if p is not None]


@dataclass(frozen=True, eq=False)
class ResumeOptions(Group):
    resume: bool = False
    checkpoint_every: float | None = None

    def __post_init__(self) -> None:
        if self.checkpoint_every not in (None, np.inf):
            _checks.number("checkpoint_every", self.checkpoint_every, "non-negative")


@dataclass(frozen=True, eq=False)
class RankOptions(Group):
    mpi: bool = False
    split: str | None = None
    comm: Any = None

    def __post_init__(self) -> None:
        if _checks.one_of("split", self.split, (None, "rays", "slabs")) and not (
            self.mpi or self.comm is not None
        ):
            raise InputError("--split needs --mpi")


@dataclass(frozen=True, eq=False)
class Request:
    """All that one call of a workflow was given, apart from its input."""

    table: TableOptions = field(default_factory=TableOptions)
    scan: ScanOptions = field(default_factory=ScanOptions)
    cells: CellOptions = field(default_factory=CellOptions)
    solving: SolveOptions = field(default_factory=SolveOptions)
    terms: TermOptions = field(default_factory=TermOptions)
    stepping: StepOptions = field(default_factory=StepOptions)
    outputs: OutputOptions = field(default_factory=OutputOptions)
    resuming: ResumeOptions = field(default_factory=ResumeOptions)
    ranks: RankOptions = field(default_factory=RankOptions)
    #: A command always writes files, and has no use for the arrays afterwards.
    is_command: bool = False

    @classmethod
    def of(cls, keywords: Mapping[str, object], *, is_command: bool = False) -> Self:
        kinds: dict[str, Any] = {one.name: one.type for one in fields(cls) if one.type is not bool}
        groups = {name: gather(kind, keywords) for name, kind in kinds.items()}
        return cls(**groups, is_command=is_command)

    def spelled(self) -> dict[str, Any]:
        """Those that bear on the answer."""
        groups = self.stepping, self.table, self.scan, self.cells, self.solving, self.terms
        return {name: value for group in groups for name, value in group.spelled().items()}

    def allow_only(self, subject: str, *names: str) -> None:
        """Of the options that say how the input is read and gridded."""
        for name in self.table.given() | self.scan.given() | self.cells.given():
            if name not in names:
                raise InputError(f"{flag(name)} does not apply to {subject}")
