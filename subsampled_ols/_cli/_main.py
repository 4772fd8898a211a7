"""What the command does."""

import io
import os
import sys
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from subsampled_ols import SamplePlan, SubsampledOLSError, plan_sample, smglm, smols, smquantreg
from subsampled_ols._cli._arguments import COMMANDS, parser
from subsampled_ols._cli._output import render, say
from subsampled_ols.errors import FileError, OptionError
from subsampled_ols.sources import ReadOptions, open_source

_OF_GLM = {"link", "offset", "exposure", "freq_weights", "var_weights", "scale"}


def _proxies(pairs: Sequence[tuple[str, str]]) -> dict[str, str | list[str]] | None:
    """A column that is named again, or has a comma after its proxy, gets a list."""
    texts: dict[str, str] = {}
    for measured, guess in pairs:
        texts[measured] = f"{texts[measured]},{guess}" if measured in texts else guess
    found = {
        name: list(filter(None, text.split(","))) if "," in text else text
        for name, text in texts.items()
    }
    return dict(found) or None


def _with_model(options: dict[str, Any]) -> dict[str, Any]:
    if "family" not in options and (stray := _OF_GLM & set(options)):
        flag = min(stray).replace("_", "-")
        raise OptionError(f"--{flag} is for a generalised linear model. Add --family.")
    if "family" in options and "q" in options:
        raise OptionError("--family and --q ask for different models. Give one of them.")
    if "link" in options:
        options["family"] = options["family"], options.pop("link")
    if over_time := _taken(options, "maxlags", "time", "unit"):
        options["cov_kwds"] = over_time
    if "proxy" in options:
        options["proxy"] = _proxies(options["proxy"])
    return options


def _taken(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _with_sheets(plan: SamplePlan, sheets: list[str], options: dict[str, Any]) -> SamplePlan:
    matching, read_options = _taken(options, "key", "rater", "rule"), options.pop("sheet_option")
    return (
        plan.with_columns(sheets, **matching, read_options=dict(read_options)) if sheets else plan
    )


def _measured_plan(options: dict[str, Any]) -> SamplePlan:
    path, drawn = options.pop("plan"), _taken(options, "n", "probability", "cluster")
    read_options = dict(options["sheet_option"])
    if drawn and "n" not in drawn:
        raise OptionError(f"--{min(drawn)} is for rows that were sampled elsewhere. Add --n.")
    if drawn:
        rows = open_source(path, ReadOptions.check(read_options)).whole_frame()
        plan = SamplePlan.from_rows(rows, **drawn)
    else:
        plan = SamplePlan.load(path)
    return _with_sheets(plan, options.pop("sheets"), options)


def _is_plan(path: str) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(Path(path).expanduser()) as file:
        return "plan.json" in file.namelist()
    return False


def _earlier(options: dict[str, Any]) -> dict[str, Any]:
    """The options of ``plan_sample`` for what has been measured already."""
    if "measured" not in options:
        if stray := _taken(options, "n", "key", "rater", "rule"):
            raise OptionError(f"--{min(stray)} describes the rows of --measured. Name those too.")
        del options["sheet_option"]
        return {}
    (path, *sheets), key = options.pop("measured"), options.get("key")
    if _is_plan(path) and "n" not in options:
        return {"measured": _with_sheets(SamplePlan.load(path), sheets, options), "key": key}
    if sheets or _taken(options, "rater", "rule"):
        raise OptionError("--measured takes one table, or a plan file and then its sheets.")
    rows = open_source(path, ReadOptions.check(dict(options.pop("sheet_option")))).whole_frame()
    uniform = "n" in options and SamplePlan.from_rows(rows, n=options.pop("n"))
    return {"measured": uniform or rows, "key": key}


def _write_plan(options: dict[str, Any]) -> str:
    save, sheet, measure = (options.pop(name) for name in ("save", "sheet", "measure"))
    if taken := [path for path in (save, sheet) if Path(path).expanduser().exists()]:
        raise FileError(f"{taken[0]} exists, and may hold a study. Choose a new name.")
    if Path(save).resolve() == Path(sheet).resolve():
        raise OptionError("--save and --sheet name the same file. Give each a name of its own.")
    layout = _taken(options, "shuffle", "columns")
    if "more" in options:
        plan = SamplePlan.load(options.pop("plan")).extend(**options)
    else:
        earlier = _earlier(options)
        plan = plan_sample(**_with_model(options) | earlier)
    plan.to_sheet(sheet, measure, new_only=True, **layout)
    try:
        plan.save(save)
    except FileError:
        Path(sheet).expanduser().unlink()  # nobody should measure rows that have no plan
        raise
    return (
        f"Saved a plan of {plan.r:,} rows to {save}. Fill in the {len(plan.new_rows):,} rows of "
        f"{sheet}."
    )


def _fit(options: dict[str, Any]) -> str:
    form = options.pop("format")
    shown = _taken(options, "alpha", "exponentiate", "terms")
    if "plan" in options:
        options["data"] = _measured_plan(options)
    options = _with_model(options)
    function: Any = smglm if "family" in options else smquantreg if "q" in options else smols
    results = function(**options)
    return render(results, form, shown, unasked=not {"method", "r"} & set(options))


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    command = words.pop(0) if words and words[0] in COMMANDS else ""
    options = vars(parser(command).parse_args(words))
    options["read_options"] = dict(options.pop("read_option"))
    options["storage_options"] = dict(options.pop("storage_option"))
    if "margin" in options:
        options["margin"] = dict(options["margin"])
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            text = _write_plan(options) if "save" in options else _fit(options)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            say("warning", message)
        print(text, flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (SubsampledOLSError, OSError, MemoryError) as error:
        say("error", error)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 0
