"""JSON Lines, whose values have types but whose columns have none."""

import io
import json
from collections.abc import Iterator

from subsampled_ols.errors import FileError
from subsampled_ols.sources._options import ReadOptions
from subsampled_ols.sources.files._io import File, decompressed
from subsampled_ols.sources.formats._converted import Text, quoted


def _cell(value: object) -> str:
    if isinstance(value, dict | list):
        value = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str):
        return quoted(value)  # so that "NA" stays a level
    return "" if value is None else str(value)


def json_lines(path: File, options: ReadOptions) -> Text:
    names: dict[str, None] = {}

    def rows() -> Iterator[list[str]]:
        with decompressed(path) as file, io.TextIOWrapper(file, "utf-8-sig") as lines:
            for number, line in enumerate(lines, 1):
                if not line.strip():
                    continue
                try:
                    record = json.loads(line)
                    nested = all(isinstance(value, dict | list) for value in record.values())
                except (ValueError, AttributeError):
                    record, nested = {}, True
                if nested and (record or line.strip() != "{}"):
                    raise FileError(
                        f"Line {number:,} of {path} is not a record of JSON Lines: {line[:60]!r}. "
                        "The file is damaged there, or its values are nested. Read such JSON with "
                        "pd.json_normalize, or pd.read_json and its orient=, and pass the frame."
                    )
                names.update(dict.fromkeys(record))
                yield [_cell(record.get(name)) for name in names]

    return Text(path, rows(), lambda: list(map(quoted, names)))
