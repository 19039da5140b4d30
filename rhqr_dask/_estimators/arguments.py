"""The values that the estimators' arguments may have. As in scikit-learn, they are checked when a fit starts."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class Rule(NamedTuple):
    wording: str
    allows: Callable[[Any], bool]


def either(*rules: Rule) -> Rule:
    wording = " or ".join(rule.wording for rule in rules)
    return Rule(wording, lambda value: any(rule.allows(value) for rule in rules))


def one_of(*names: str) -> Rule:
    return Rule(" or ".join(map(repr, names)), lambda value: isinstance(value, str) and value in names)


def integer_from(least: int) -> Rule:
    return Rule(f"an integer >= {least}", lambda value: isinstance(value, Integral) and int(value) >= least)


NONE = Rule("None", lambda value: value is None)
FLAG = Rule("True or False", lambda value: isinstance(value, Integral | np.bool_) and value in (0, 1))
INTEGER = Rule("an integer", lambda value: isinstance(value, Integral))
SIZE = Rule("a finite number >= 0", lambda value: isinstance(value, Real) and 0 <= float(value) < math.inf)
SHARE = Rule("a share between 0 and 1", lambda value: isinstance(value, Real) and 0 < float(value) < 1)
SEED = either(integer_from(0), Rule("a RandomState", lambda value: isinstance(value, np.random.RandomState)), NONE)


def check(estimator: object, rules: Mapping[str, Rule]) -> None:
    for name, rule in rules.items():
        if not rule.allows(value := getattr(estimator, name)):
            raise ValueError(f"{name} must be {rule.wording}, not {value!r}.")
