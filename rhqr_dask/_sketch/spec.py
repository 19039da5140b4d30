"""The options `sketch`, `sketch_size` and `seed`: checked once, then turned into Psi."""

import hashlib
import math
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any, NamedTuple

from .._types import Size, is_known
from .._warnings import warn
from .omega import SRHT, Gaussian, Omega, SparseSign
from .psi import Psi

_DISTRIBUTIONS: dict[str, type[Omega]] = {"sparse": SparseSign, "srht": SRHT, "gaussian": Gaussian}


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name}={value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def check_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name}={value} is too small. Use {least} or more.")
    return int(value)


class SketchSpec(NamedTuple):
    """A distribution, its number of rows and a seed, for a matrix with m columns."""

    kind: str
    size: int
    seed: int
    m: int

    @classmethod
    def checked(cls, kind: str, size: int | None, seed: int, m: int, *, least: int) -> "SketchSpec":
        size = max(4 * m, 256) if size is None else check_integer("sketch_size", size, max(least, 8))
        return cls(check_choice("sketch", kind, _DISTRIBUTIONS), size, check_integer("seed", seed, 0), m)

    @classmethod
    def promising(cls, kind: str, size: int | None, seed: int, m: int) -> "SketchSpec":
        """A checked spec for the solvers that promise cond(Q) <= 4. It warns if the sketch is too small for that."""
        spec = cls.checked(kind, size, seed, m, least=max(2 * m, m + 16))
        # The singular values of a sketched basis lie within 1 +- (sqrt(m) + 1) / sqrt(size).
        enough = math.ceil((5 / 3 * (math.sqrt(m) + 1)) ** 2)
        if spec.size < enough:
            fix = f"Use {enough} or more, or leave it unset."
            warn(f"With sketch_size={size} for {m} columns, cond(Q) may exceed 4. {fix}")
        return spec

    @classmethod
    def default(cls, m: int, seed: int = 0) -> "SketchSpec":
        return cls.promising("sparse", None, seed, m)

    @classmethod
    def stored(cls, options: Mapping[str, Any], m: int) -> "SketchSpec":
        """The inverse of `options`."""
        return cls(options["sketch"], options["sketch_size"], options["seed"], m)

    @property
    def is_oversized(self) -> bool:
        return self.size > self.default(self.m).size

    @property
    def options(self) -> dict[str, object]:
        return {"sketch": self.kind, "sketch_size": self.size, "seed": self.seed}

    def omega(self, block: int | None = None) -> Omega:
        """`block` numbers the independent sketches that one seed gives."""
        digest = hashlib.blake2b(f"{self.seed} {block}".encode(), digest_size=8).digest()
        return _DISTRIBUTIONS[self.kind](self.size, int.from_bytes(digest, "little"))

    def psi(self, n: int, block: int | None = None) -> Psi:
        """Psi for n rows: the identity where a sketch would not be smaller."""
        return Psi(n, None) if n <= self.m + self.size or not self.m else Psi(self.m, self.omega(block))

    def height(self, n: Size) -> Size:
        """The rows of the sketch of n rows."""
        return self.psi(n).size if is_known(n) else n

    def plain(self, n: int) -> Psi:
        """Omega alone, with no rows copied; again the identity where it would not be smaller."""
        return Psi(n, None) if n <= self.size else Psi(0, self.omega())
