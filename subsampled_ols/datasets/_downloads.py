"""Read files that the user has downloaded. Nothing here touches the network."""

from __future__ import annotations  # so that help() shows the short names of types

import os
import zipfile
from pathlib import Path

import pandas as pd

from subsampled_ols._helpers.messages import listing
from subsampled_ols.datasets._simulated import SONG_FEATURES
from subsampled_ols.errors import FileError
from subsampled_ols.sources import decompressed, naming

# BTS writes ARR_DELAY or ArrDelay, depending on how the download was made.
_FLIGHT_NAMES = {
    "year": "year",
    "month": "month",
    "dayofmonth": "day",
    "dayofweek": "day_of_week",
    "crsdeptime": "crs_dep_time",
    **dict.fromkeys(["uniquecarrier", "opuniquecarrier", "reportingairline"], "carrier"),
    "origin": "origin",
    "dest": "dest",
    "distance": "distance",
    "arrdelay": "delay",
    "taxiin": "taxi_in",
    "taxiout": "taxi_out",
    "depdelay": "dep_delay",
    "crselapsedtime": "crs_elapsed",
    "actualelapsedtime": "actual_elapsed",
    "airtime": "air_time",
}
_FLIGHT_MODEL = ["delay", "taxi_in", "taxi_out", "dep_delay", "crs_elapsed"]


def _read(path: str | os.PathLike[str], **options: object) -> pd.DataFrame:
    """A CSV file, or the largest member of a zip archive: downloads come with a read-me."""
    with naming(path):
        try:
            if ".tar" in Path(path).suffixes:
                return pd.read_csv(path, **options)
            if not zipfile.is_zipfile(path):
                with decompressed(Path(path).expanduser()) as file:
                    return pd.read_csv(file, **options)
            with zipfile.ZipFile(path) as archive:
                largest = max(archive.infolist(), key=lambda member: member.file_size)
                with archive.open(largest) as file:
                    return pd.read_csv(file, **options)
        except (ValueError, zipfile.BadZipFile) as error:
            raise OSError(error) from error


def _flight_name(name: str) -> str | None:
    return _FLIGHT_NAMES.get(name.replace("_", "").lower())


def load_flights(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read on-time performance data from the US Bureau of Transportation Statistics.

    Parameters
    ----------
    path
        Your download, as CSV or zip. It needs at least the five columns of the example.

    Returns
    -------
    pandas.DataFrame
        Those columns of ``make_flights`` that the file has, under the same names.

    Examples
    --------
    A made-up file stands in for the download here.

    >>> from subsampled_ols import datasets
    >>> with open("flights.csv", "w") as file:
    ...     print("ArrDelay,TaxiIn,TaxiOut,DepDelay,CRSElapsedTime", file=file)
    ...     print("12,5,14,9,120", file=file)
    >>> list(datasets.load_flights("flights.csv"))
    ['delay', 'taxi_in', 'taxi_out', 'dep_delay', 'crs_elapsed']
    """
    frame = _read(path, usecols=_flight_name, encoding="latin-1", index_col=False)
    frame = frame.rename(columns=_flight_name)
    if lacking := [name for name in _FLIGHT_MODEL if name not in frame]:
        raise FileError(
            f"{path} has no column for {listing(lacking)}. Download it again with ArrDelay, "
            "TaxiIn, TaxiOut, DepDelay and CRSElapsedTime selected."
        )
    return frame


def load_songs(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read YearPredictionMSD, from the UCI Machine Learning Repository.

    Parameters
    ----------
    path
        Your download, as text or zip, with or without a header.

    Returns
    -------
    pandas.DataFrame
        The year and 90 features, named as in ``make_songs``.

    Examples
    --------
    Simulated songs stand in for the download here.

    >>> from subsampled_ols import datasets
    >>> datasets.make_songs(100, rng=0).to_csv("songs.txt", header=False, index=False)
    >>> list(datasets.load_songs("songs.txt"))[:3]
    ['year', 'avg1', 'avg2']
    """
    first = _read(path, header=None, nrows=1)
    if first.shape[1] != 1 + len(SONG_FEATURES):
        raise FileError(
            f"{path} has {first.shape[1]} columns, but YearPredictionMSD has a year and 90 "
            "features. Check that it is the right file."
        )
    header = 0 if isinstance(first.iloc[0, 0], str) else None
    frame = _read(path, header=header, names=["year", *SONG_FEATURES], dtype=float)
    if frame.isna().any(axis=None):
        raise FileError(f"{path} has incomplete rows, so it is damaged. Download it again.")
    return frame.astype({"year": "int64"})


def load_politeness(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read requests whose politeness was judged both by people and by a language model.

    Parameters
    ----------
    path
        Your download of ``data/politeness_dataset.csv`` from the GitHub repository
        kristinagligoric/cdi-tutorial.

    Returns
    -------
    pandas.DataFrame
        People gave ``polite`` (Danescu-Niculescu-Mizil and others, 2013). ``model_label`` and
        ``model_confidence`` are model-labelled, by GPT-4o (Gligorić and others, 2025), and
        ``model_probability`` is the chance of "polite" that they imply. There are also 21 markers
        such as ``hedge`` and ``first_plural``, and the ``text`` if the file has it.

    Examples
    --------
    A made-up file stands in for the download here.

    >>> import pandas as pd
    >>> from subsampled_ols import datasets
    >>> row = {f"Feature_{number}": 0 for number in range(1, 22)} | {"Prediction_human": 1}
    >>> row |= {"Prediction_gpt-4o": "impolite", "Confidence_gpt-4o": 0.75}
    >>> pd.DataFrame([row]).to_csv("politeness.csv", index=False)
    >>> datasets.load_politeness("politeness.csv")["model_probability"].tolist()
    [0.25]
    """
    names = {f"Feature_{number}": f"feature_{number}" for number in range(1, 22)}
    names |= {"Feature_3": "hedge", "Feature_10": "first_plural"}
    names |= {
        "Prediction_human": "polite",
        "Prediction_gpt-4o": "model_label",
        "Confidence_gpt-4o": "model_confidence",
    }
    frame = _read(path, encoding_errors="replace").rename(columns=names | {"Text": "text"})
    if lacking := [old for old, new in names.items() if new not in frame]:
        raise FileError(
            f"{path} has no column {listing(lacking)}. Check that it is the right file."
        )
    words = frame["model_label"].astype(str).str.strip().str.lower()
    label = words.map({"polite": 1, "impolite": 0, "1": 1, "0": 0})
    frame = frame[[*names.values(), *(["text"] if "text" in frame else [])]].assign(
        model_label=label
    )
    confidence = frame["model_confidence"] = pd.to_numeric(
        frame["model_confidence"], errors="coerce"
    )
    if frame[list(names.values())].isna().any(axis=None):
        raise FileError(
            f"{path} has incomplete rows or unknown labels, so it is damaged. Download it again."
        )
    return frame.assign(model_probability=confidence.where(label == 1, 1 - confidence))
