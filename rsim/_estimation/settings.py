"""The options of a fit, checked."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from rsim._data.arrays import as_vector
from rsim._data.encoding import Encoding
from rsim._data.response import Support
from rsim._data.scalars import choice, flag, integer, number, tuning_constant
from rsim._data.selection import select
from rsim._data.wording import listing
from rsim._estimation.directions import locate_directions, read_monotone
from rsim._native import native
from rsim._typing import Floats
from rsim._warnings import warn
from rsim.families._families import Family, as_family
from rsim.families._law import ErrorLaw

# A number is used as it is, an array holds candidates, and None asks for the default candidates.
Bandwidth = float | Floats | None
DEFAULT_FOLDS = 5


class Offered(NamedTuple):
    """A column on which the dispersion may depend."""

    position: int
    name: str
    column: int  # among the factors if it has levels, and otherwise among the numbers
    n_levels: int
    flag: int  # the number that marks its empty cells, or -1


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that `rsim.fit` is told, other than the data."""

    family: Family
    paper: bool
    robust: bool
    monotone: bool
    efficiency: float | None
    tuning: float | None
    trim: str  # "auto", "none", or "given" when the rows carry τ
    index_bandwidth: Bandwidth
    link_bandwidth: Bandwidth
    kernel: str
    n_folds: int
    start: Floats | None
    seed: int
    shrink: bool = True
    smooth: Any = None  # "auto", or the columns that may bend; their positions once X is known
    select: bool = False
    unseen: bool = False  # a level that the fit never saw is predicted as a typical one
    balance: bool = False
    detail: bool = False  # whether the curves are offered fine detail too
    interactions: float = 0.0  # the most pairs that may be found; infinite for "auto"
    # The columns whose effects may only rise (1) or fall (-1); their positions once X is known.
    directions: tuple[tuple[Any, int], ...] = ()
    dispersion_by: Any = None  # "auto" or some columns; each as `Offered` once X is known
    auto_family: bool = False  # the family is chosen from the data, and until then is the Gaussian
    runner_up: str | None = None  # the family that came second, if another could have served
    tidy: bool = False  # the caller has left the choice of columns to `autofit`

    @property
    def sets_tuning(self) -> bool:
        """Whether the caller set c, directly or by an efficiency."""
        return self.tuning is not None or self.efficiency is not None

    @property
    def support(self) -> Support:
        """The values that the response may take. A chosen family lets a few strays through."""
        support = self.family._support
        return "real" if self.auto_family and support != "binary" else support

    @property
    def method(self) -> str:
        return "paper" if self.paper else "auto"

    @property
    def is_extensible(self) -> bool:
        """Whether the method takes the options and families that the published procedure lacks,
        so that a message may advise them."""
        return not self.paper

    @property
    def bandwidth_unit(self) -> str:
        return "units of the index" if self.paper else "SDs of the index"

    def check_cluster(self, cluster: Any) -> None:
        """Refuse clusters, if the method cannot allow for them."""
        if self.paper and cluster is not None:
            raise ValueError("the published procedure does not take 'cluster'. Use method='auto'.")


def check_settings(
    *,
    family: Any,
    monotone: Any,
    loss: Any,
    efficiency: Any,
    tuning: Any,
    trim: Any,
    method: Any,
    index_bandwidth: Any,
    link_bandwidth: Any,
    kernel: Any,
    cv: Any,
    random_state: Any,
    shrink: Any = "auto",
    smooth: Any = None,
    dispersion_by: Any = None,
    select: Any = False,
    unseen: Any = "raise",
    balance: Any = False,
    cluster: Any = None,
    missing: Any = "raise",
    interactions: Any = None,
) -> Settings:
    """The settings, or an error that lists the choices. `start` is added once X is known."""
    paper = choice(method, "method", ("auto", "paper")) == "paper"
    robust = choice(loss, "loss", ("tukey", "deviance")) == "tukey"
    monotone, directions = read_monotone(monotone)
    if monotone and paper:
        raise ValueError("the published procedure has no monotone link. Use method='auto'.")

    if not (shrink is None or (isinstance(shrink, str) and shrink == "auto")):
        raise ValueError(f"shrink is {shrink!r}. Choose 'auto', or None to turn it off.")
    auto_family = isinstance(family, str) and family == "auto"
    family = as_family("gaussian" if auto_family else family)
    average = choice(unseen, "unseen", ("raise", "average")) == "average"
    added = {
        "monotone": bool(directions),
        "shrink": shrink is None,
        "smooth": smooth is not None,
        "interactions": interactions is not None,
        "dispersion_by": dispersion_by is not None,
        "select": flag(select, "select"),
        "unseen": average,
        "balance": flag(balance, "balance"),
        "cluster": cluster is not None,
        'missing="keep"': isinstance(missing, str) and missing == "keep",
        "family='auto'": auto_family,
        f"family={family.name!r}": not isinstance(family._law, ErrorLaw)
        or family.name == "lognormal",
    }
    if paper and any(added.values()):
        names = listing([name for name, is_given in added.items() if is_given])
        raise ValueError(f"the published procedure does not take {names}. Use method='auto'.")

    if not (family._nuisance or dispersion_by is None or _is_auto(dispersion_by)):
        raise ValueError(
            f"family={family.name!r} has no dispersion, so it does not take dispersion_by. Leave "
            "that out; for counts that vary more than Poisson's, use family='negbinomial'."
        )

    if isinstance(efficiency, str) and efficiency != "auto":
        raise ValueError(f"efficiency is {efficiency!r}. Choose 'auto', or a number in (0, 1).")
    efficiency = None if isinstance(efficiency, str) else number(efficiency, "efficiency", 0, 1)
    tuning = None if tuning is None else tuning_constant(tuning, "tuning")
    if efficiency is not None and tuning is not None:
        raise ValueError("efficiency and tuning both set c. Give one or the other.")
    if not robust and (efficiency, tuning) != (None, None):
        raise ValueError(
            "loss='deviance' has no tuning constant. Leave out efficiency and tuning, or choose "
            "loss='tukey'."
        )

    h1 = _check_bandwidth(index_bandwidth, "index_bandwidth")
    h2 = _check_bandwidth(link_bandwidth, "link_bandwidth")
    n_folds = integer(cv, "cv", 2) if isinstance(cv, Real) else 0
    if isinstance(h1, float) and isinstance(h2, float) and n_folds != DEFAULT_FOLDS:
        warn("cv has no effect, because both bandwidths are given. Leave it out.")
    if kernel is None:
        kernel = "epanechnikov" if paper else "biweight"
    return Settings(
        family=family,
        paper=paper,
        robust=robust,
        monotone=monotone,
        directions=directions,
        efficiency=efficiency,
        tuning=tuning,
        trim=check_trim(trim),
        index_bandwidth=h1,
        link_bandwidth=h2,
        kernel=choice(kernel, "kernel", native.KERNELS),
        n_folds=n_folds,
        start=None,
        seed=as_seed(random_state),
        shrink=shrink is not None,
        smooth=smooth,
        detail=isinstance(smooth, str) and smooth == "auto",
        interactions=_most_pairs(interactions),
        dispersion_by=dispersion_by,
        select=bool(select),
        unseen=average,
        balance=bool(balance),
        auto_family=auto_family,
    )


def with_start(settings: Settings, start: Any, encoding: Encoding) -> Settings:
    """Add the starting direction, and make the checks that depend on the columns."""
    if encoding.large and (settings.paper or not settings.shrink):
        large = listing([encoding.column_names[j] for j in encoding.large])
        raise ValueError(
            f"{large} cannot have so many levels unless they are shrunk. Merge rare levels, or use "
            "method='auto' and shrink='auto'."
        )
    if len(encoding.linear) == len(encoding.levels):
        _require_no_link_options(settings, start)
    curves = sorted({*_curves(settings.smooth, encoding), *encoding.curves})
    settings = replace(settings, smooth=tuple(curves))
    settings = with_offered(settings, encoding)
    directions = locate_directions(settings.directions, encoding)
    # A term of the index moves the prediction one way only if the link does.
    monotone = settings.monotone or any(j not in encoding.linear for j, _ in directions)
    settings = replace(settings, monotone=monotone, directions=directions)
    if settings.paper and encoding.linear_names:
        raise ValueError("the published procedure has no linear part. Use method='auto'.")
    if start is None:
        return settings
    direction, names = as_vector(start, "start").copy(), encoding.feature_names
    if len(direction) != len(names) or not direction.any():
        raise ValueError(
            f"start has {len(direction)} entries, {np.count_nonzero(direction)} of them non-zero. "
            f"Give one for each of the {len(names)} features ({listing(names)}), not all 0."
        )
    return replace(settings, start=direction)


def _require_no_link_options(settings: Settings, start: Any) -> None:
    given = {
        "monotone": settings.monotone,
        "index_bandwidth": settings.index_bandwidth is not None,
        "link_bandwidth": settings.link_bandwidth is not None,
        "kernel": settings.kernel != "biweight" and not settings.paper,
        "cv": settings.n_folds != DEFAULT_FOLDS,
        "start": start is not None,
    }
    if any(given.values()):
        raise ValueError(
            "linear lists every column of X, so there is no index and no link, and no use for "
            f"{listing([name for name, is_given in given.items() if is_given])}. Leave that out, "
            "or leave a column for the index."
        )


def _curves(smooth: Any, encoding: Encoding) -> tuple[int, ...]:
    """The positions of the columns that may bend."""
    if _is_auto(smooth):
        return tuple(j for j in encoding.number_columns if encoding.owners[j] == j)
    positions = select(smooth, encoding.column_names, "smooth")
    if factors := [encoding.column_names[j] for j in positions if encoding.levels[j]]:
        raise ValueError(
            f"smooth lists {listing(factors)}, which holds categories, and only numbers can bend. "
            "Leave it out: each level already has an effect of its own."
        )
    return positions


def with_offered(settings: Settings, encoding: Encoding) -> Settings:
    """The settings, with the columns that `dispersion_by` lists."""
    if (dispersion_by := settings.dispersion_by) is None:
        return settings
    names, numbers = encoding.column_names, encoding.number_columns
    plain = [j for j in range(len(names)) if encoding.owners[j] == j and j not in encoding.products]
    positions = plain if _is_auto(dispersion_by) else select(dispersion_by, names, "dispersion_by")
    if others := [names[j] for j in positions if j not in plain]:
        raise ValueError(
            f"dispersion_by lists {listing(others)}, which is made from other columns. List those."
        )

    def offered(j: int) -> Offered:
        if levels := encoding.levels[j]:
            return Offered(j, names[j], encoding.code_columns.index(j), len(levels), -1)
        flag = numbers.index(encoding.gaps[j]) if j in encoding.gaps else -1
        return Offered(j, names[j], numbers.index(j), 0, flag)

    return replace(settings, dispersion_by=tuple(map(offered, positions)))


def _is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def as_seed(random_state: Any) -> int:
    """A seed from an integer, a NumPy generator of either kind, or None for a fresh one."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if not isinstance(random_state, Integral):
        raise TypeError(
            f"random_state is {random_state!r}. Give an integer, a NumPy generator or None."
        )
    return integer(random_state, "random_state", 0)


def check_trim(trim: Any) -> str:
    """The kind of trimming that the argument asks for."""
    if trim is None:
        return "none"
    if callable(trim):
        return "given"
    if isinstance(trim, str) and trim == "auto":
        return trim
    raise ValueError(f"trim is {trim!r}. Choose 'auto', None, or a function from X to weights.")


def _most_pairs(interactions: Any) -> float:
    if isinstance(interactions, str) and interactions == "auto":
        return math.inf
    if isinstance(interactions, bool | str):
        raise ValueError(
            f"interactions is {interactions!r}. Choose 'auto', the most pairs to take, or None."
        )
    return 0.0 if interactions is None else float(integer(interactions, "interactions", 0))


def _check_bandwidth(value: Any, name: str) -> Bandwidth:
    if isinstance(value, str) and value == "cv":
        return None
    if isinstance(value, Real):
        return number(value, name)
    if isinstance(value, str) or np.ndim(value) != 1 or len(value) == 0:
        raise ValueError(f"{name} is {value!r}. Choose 'cv', a number, or a list of candidates.")
    return np.unique([number(candidate, f"a candidate for {name}") for candidate in value])
