"""What the command does."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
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
    if "proxy" in options:
        options["proxy"] = _proxies(options["proxy"])
    return options


def _measured_plan(options: dict[str, Any]) -> SamplePlan:
    path, key = options.pop("plan"), options.pop("key", None)
    read_options = dict(options.pop("sheet_option"))
    drawn = {name: options.pop(name) for name in ("n", "probability", "cluster") if name in options}
    if drawn and "n" not in drawn:
        raise OptionError(f"--{min(drawn)} is for rows that were sampled elsewhere. Add --n.")
    if drawn:
        rows = open_source(path, ReadOptions.check(read_options)).whole_frame()
        plan = SamplePlan.from_rows(rows, **drawn)
    else:
        plan = SamplePlan.load(path)
    for sheet in options.pop("sheets"):
        plan = plan.with_columns(sheet, key, read_options=read_options)
    return plan


def _write_plan(options: dict[str, Any]) -> str:
    save, sheet, measure = (options.pop(name) for name in ("save", "sheet", "measure"))
    if taken := [path for path in (save, sheet) if Path(path).expanduser().exists()]:
        raise FileError(f"{taken[0]} exists, and may hold a study. Choose a new name.")
    if Path(save).resolve() == Path(sheet).resolve():
        raise OptionError("--save and --sheet name the same file. Give each a name of its own.")
    plan = (
        SamplePlan.load(options.pop("plan")).extend(**options)
        if "more" in options
        else plan_sample(**_with_model(options))
    )
    plan.to_sheet(sheet, measure, new_only=True)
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
    shown: dict[str, Any] = {
        name: options.pop(name) for name in ("alpha", "exponentiate", "terms") if name in options
    }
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
