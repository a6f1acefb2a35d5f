"""From the options that shape a solve to the keywords of `tomo.solve`."""

from pathlib import Path
from typing import Any, NamedTuple

from tomo._errors import InputError
from tomo.cli.options import Solver, Terms, Weights, number, number_or_file, numbers
from tomo.geometry.grid import Grid
from tomo.io.arrays import read_array, read_vector, split_name
from tomo.operators.covariance import Covariance

_SHAPES = {"exponential": Covariance.exponential, "gaussian": Covariance.gaussian}


class Asked(NamedTuple):
    weights: Weights
    terms: Terms = Terms()
    solver: Solver = Solver()

    def given(self) -> dict[str, Any]:
        return self.weights.given() | self.terms.given() | self.solver.given()

    def files(self) -> list[Path]:
        names = "sigma", "bounds", "prior_covariance", "prior_precision", "data_covariance"
        texts = [str(value) for name, value in self.given().items() if name in names]
        paths = (split_name(Path(part))[0] for text in texts for part in {text, *text.split(",")})
        return sorted(path for path in paths if path.is_file())

    def sigma(self, own: Any = None) -> Any:
        if self.terms.data_covariance:
            if self.weights.sigma:
                raise InputError("give the errors as either --sigma or --data-covariance")
            return None
        if self.weights.sigma is None:
            return own
        given = number_or_file(self.weights.sigma)
        return read_vector(given, ["sigma"]) if isinstance(given, Path) else given

    def keywords(self, grid: Grid | None) -> dict[str, Any]:
        """Without sigma."""
        words = self.given()
        words.pop("sigma", None)
        for name in words.keys() & {"damp", "smooth", "tv", "axis_weights", "misfit"}:
            if words[name] not in ("auto", "huber"):
                values = numbers(f"--{name.replace('_', '-')}", words[name])
                words[name] = values if values[1:] else values[0]
        if "iterations" in words:
            words["max_iter"] = words.pop("iterations")
        if "normal_equations" in words:
            words["normal_equations"] = words["normal_equations"] == "yes"
        if "bounds" in words:
            words["bounds"] = _bounds(words["bounds"])
        if words.pop("nonnegative", False):
            lower, upper = words.get("bounds", (None, None))
            if lower is not None:
                raise InputError("--nonnegative and --bounds both set the lower bound")
            words["bounds"] = 0.0, upper
        for name in words.keys() & {"prior_covariance", "prior_precision", "data_covariance"}:
            words[name] = _matrix(str(words[name]), grid if name == "prior_covariance" else None)
        return words


def _bounds(text: str) -> tuple[Any, ...]:
    sides = [number_or_file(part) if part.strip() else None for part in text.split(",")]
    if len(sides) != 2:
        raise InputError(
            f"--bounds must be LOW,HIGH, either of which may be empty, but is {text!r}"
        )
    return tuple(read_array(side) if isinstance(side, Path) else side for side in sides)


def _matrix(text: str, grid: Grid | None) -> Any:
    from tomo.io.matrices import read_matrix

    kind, *values = text.split(",")
    if kind not in _SHAPES:
        return read_matrix(text)
    if grid is None or len(values) < 2:
        raise InputError(f"--prior-covariance {kind} needs a grid, and must go on with ,STD,LENGTH")
    std, *lengths = (number("--prior-covariance", value) for value in values)
    return _SHAPES[kind](grid, lengths if lengths[1:] else lengths[0], std)
