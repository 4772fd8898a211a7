"""Simulated data for examples and studies. None of it is real."""

from __future__ import annotations  # so that help() shows the short names of types

import numpy as np
import pandas as pd

from subsampled_ols._helpers.checks import check_count, seed_from
from subsampled_ols._helpers.messages import choice
from subsampled_ols._helpers.types import Array, Seed

SONG_FEATURES = [*(f"avg{j}" for j in range(1, 13)), *(f"cov{j}" for j in range(1, 79))]


def make_regression(
    kind: str = "MN", n: int = 5000, p: int = 10, *, rng: Seed = None
) -> pd.DataFrame:
    """Simulate one of the four designs of Ma and others, with y = x'β + N(0, 1) and no intercept.

    Parameters
    ----------
    kind
        The distribution of the predictors. With z ~ N(1, D) and D[i, j] = 0.7^|i - j|, a row of
        ``"MN"`` (multivariate normal) is z, and a row of ``"LN"`` (lognormal) is exp(z). ``"T3"``
        and ``"T1"`` are the noncentral t with 3 and 1 degrees of freedom, z / √(χ²/df).
    n, p
        The numbers of rows and of predictors.
    rng
        A seed or a NumPy Generator.

    Returns
    -------
    pandas.DataFrame
        The columns ``y`` and ``x1`` to ``xp``. β, which is in ``attrs["beta0"]``, has 1 in its
        first two and last two places and 0.1 between.

    Examples
    --------
    >>> from subsampled_ols import datasets
    >>> datasets.make_regression("T3", n=1000, p=5, rng=0).attrs["beta0"]
    (1.0, 1.0, 0.1, 1.0, 1.0)
    """
    kind = choice("kind", kind, ["MN", "T3", "LN", "T1"])
    n, p = check_count("n", n), check_count("p", p)
    generator = np.random.default_rng(seed_from(rng))
    values = generator.standard_normal((p + 1, n))
    x = values[1:]
    for j in range(1, p):  # an autoregression has just this correlation
        x[j] = 0.7 * x[j - 1] + np.sqrt(1 - 0.7**2) * x[j]
    x += 1.0
    if kind == "LN":
        np.exp(x, out=x)
    elif kind != "MN":
        freedom = int(kind[1])
        x /= np.sqrt(generator.chisquare(freedom, n) / freedom)
    beta = np.full(p, 0.1)
    beta[:2] = beta[-2:] = 1.0
    values[0] += beta @ x
    frame = pd.DataFrame(values.T, columns=["y", *(f"x{j}" for j in range(1, p + 1))], copy=False)
    frame.attrs.update(simulated=True, beta0=tuple(beta.tolist()))
    return frame


def _labels(generator: np.random.Generator, names: list[str], shares: Array, n: int) -> pd.Series:
    return (
        pd.Series(names)
        .take(generator.choice(len(names), n, p=shares / shares.sum()))
        .reset_index(drop=True)
    )


def make_flights(n: int = 100_000, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate flights, with the columns and roughly the moments and tails of US flights in 2008.

    Parameters
    ----------
    n
        The number of rows.
    rng
        A seed or a NumPy Generator.

    Returns
    -------
    pandas.DataFrame
        Times are in minutes. About 3% of flights are cancelled and have missing values. Carriers
        and airports are invented codes.

    Examples
    --------
    >>> from subsampled_ols import datasets
    >>> flights = datasets.make_flights(10_000, rng=0)
    >>> round(float(flights["delay"].isna().mean()), 2)
    0.03
    """
    n = check_count("n", n)
    generator = np.random.default_rng(seed_from(rng))

    def skewed(median: float, spread: float, freedom: float) -> Array:
        """Log-normal, with a longer right tail."""
        z = generator.standard_normal(n)
        return np.asarray(median * np.exp(spread * (z + np.maximum(z, 0) ** 2 / freedom)))

    date = pd.Timestamp("2008-01-01") + pd.to_timedelta(
        np.sort(generator.integers(121, size=n)), "D"
    )
    minute = (300 + 1080 * generator.beta(1.25, 1.35, n)).astype(int) // 5 * 5
    distance = np.clip(
        np.exp(6.95 + 0.62 * generator.standard_normal(n) - 0.42) - 110, 30, 4962
    ).round()
    crs_elapsed = (41 + 0.122 * distance + generator.normal(0, 8, n)).clip(20).round()
    taxi_in = skewed(5.5, 0.5, 9).clip(1, 250).round()
    taxi_out = (skewed(12.9, 0.48, 7.5) + 0.008 * crs_elapsed).clip(1, 400).round()
    late = generator.random(n) < 0.22 + 0.36 * (minute - 300) / 1080
    wait = np.where(
        generator.random(n) < 0.004,
        generator.exponential(220, n),
        45 * generator.gamma(0.55, 1.35, n),
    )
    dep_delay = np.where(late, wait, generator.normal(-3, 3.8, n)).round()
    noise = (4.5 + 0.03 * crs_elapsed) * generator.standard_t(6, n)
    delay = (
        -19 + 0.8 * taxi_in + 0.85 * taxi_out + dep_delay - 0.015 * crs_elapsed + noise
    ).round()
    air_time = np.maximum(crs_elapsed + delay - dep_delay - taxi_in - taxi_out, 8)
    actual_elapsed = air_time + taxi_in + taxi_out
    airports = [f"A{number:03}" for number in range(1, 292)]
    traffic = 1 / (np.arange(291) + 12.0) ** 2 * np.minimum(1, np.arange(291, 0, -1) / 20)
    carriers = [f"C{number:02}" for number in range(1, 21)]
    flown = {
        "delay": dep_delay + actual_elapsed - crs_elapsed,
        "taxi_in": taxi_in,
        "taxi_out": taxi_out,
        "dep_delay": dep_delay,
        "crs_elapsed": crs_elapsed,
        "actual_elapsed": actual_elapsed,
        "air_time": air_time,
    }
    cancelled = generator.random(n) < 0.029
    for name in flown.keys() - {"crs_elapsed"}:
        flown[name][cancelled] = np.nan
    frame = pd.DataFrame(
        {
            "year": date.year,
            "month": date.month,
            "day": date.day,
            "day_of_week": date.day_of_week + 1,
            "crs_dep_time": (minute // 60 * 100 + minute % 60).astype(np.int32),
            "carrier": _labels(generator, carriers, 0.88 ** np.arange(20), n),
            "flight_num": _labels(
                generator, [str(k) for k in range(1, 7500)], np.linspace(3, 1, 7499), n
            ),
            "origin": _labels(generator, airports, traffic, n),
            "dest": _labels(generator, airports, traffic, n),
            "distance": distance.astype(np.int32),
            **flown,
        }
    )
    frame.attrs["simulated"] = True
    return frame


def make_songs(n: int = 515_345, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate songs in the shape of YearPredictionMSD.

    The features are correlated, heavy-tailed and of very different scales, and explain about a
    quarter of the variance of the year.

    Parameters
    ----------
    n
        The number of rows.
    rng
        A seed or a NumPy Generator.

    Returns
    -------
    pandas.DataFrame
        The columns ``year``, ``avg1`` to ``avg12`` and ``cov1`` to ``cov78``.

    Examples
    --------
    >>> from subsampled_ols import datasets
    >>> datasets.make_songs(1000, rng=0).shape
    (1000, 91)
    """
    n = check_count("n", n)
    generator = np.random.default_rng(seed_from(rng))
    fixed = np.random.default_rng(1922)  # every seed samples the same population
    mixing = np.hstack([0.75 * np.eye(90), fixed.normal(0, 0.23, (90, 8))])
    z = mixing @ generator.standard_normal((98, n))
    z[12:] *= np.exp(0.45 * generator.standard_normal(n))  # some songs vary more in every way
    slopes = fixed.standard_normal(90) * np.repeat([1.0, 0.2], [12, 78])
    signal = slopes @ z
    age = 14 + 5.3 * signal / np.linalg.norm(slopes @ mixing) + generator.gamma(1.6, 7.5, n) - 12
    z[12:24] = np.exp(0.45 * np.clip(z[12:24], -8, 8))  # variances are positive
    z *= np.concatenate(
        [
            np.geomspace(50, 7, 12),
            np.geomspace(2400, 300, 12),
            fixed.permutation(np.geomspace(15, 500, 66)),
        ]
    )[:, None]
    z[0] = 43 + z[0] / 8
    frame = pd.DataFrame(z.T, columns=SONG_FEATURES, copy=False)
    frame.insert(0, "year", np.clip(2012 - age, 1922, 2011).round().astype(np.int64))
    frame.attrs["simulated"] = True
    return frame
