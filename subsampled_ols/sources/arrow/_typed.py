"""Files under a schema that is given from outside, by an Arrow dataset or a Delta table."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import pyarrow as pa

from subsampled_ols.sources.arrow._batches import BatchSource
from subsampled_ols.sources.arrow._readers import ParquetFile
from subsampled_ols.sources.arrow._row_groups import RowGroupSource
from subsampled_ols.sources.arrow._tables import (
    UNRECORDED,
    RecordedType,
    column_names,
    index_names,
    recorded_types,
)
from subsampled_ols.sources.files._io import Watch

Partition = Mapping[str, Hashable]  # the values that a file's folders stand for


class TypedSource(BatchSource):
    def __init__(self, schema: pa.Schema, legacy: bool = False) -> None:
        super().__init__(legacy)
        self.schema, self._types = schema, recorded_types(schema, legacy)
        self.names, self.index_names = column_names(schema.names), index_names(schema)
        self.label_as_in([schema])

    def check(self, names: Sequence[str]) -> Mapping[str, pa.DataType]:
        super().check(names)
        ordered = [name for name in names if self._types.get(name, UNRECORDED).ordered]
        return {name: self.schema.field(name).type for name in ordered}

    def typed(
        self, arrays: Mapping[str, pa.Array], partition: Partition, rows: int, names: Sequence[str]
    ) -> pa.Table:
        """A file's rows in the schema's types. A column that it lacks is empty."""
        columns = []
        for name in names:
            kind = self.schema.field(name).type
            coded = pa.types.is_dictionary(kind)
            plain = kind.value_type if coded else kind
            if name in partition or name not in arrays:
                array = pa.repeat(pa.scalar(partition.get(name), plain), rows)
            else:
                array = arrays[name]
            if not (coded and pa.types.is_dictionary(array.type)):
                array = array.cast(plain).dictionary_encode() if coded else array.cast(plain)
            columns.append(array)
        return pa.table(columns, names=list(names))


class TypedFiles(TypedSource, RowGroupSource):
    def __init__(
        self,
        schema: pa.Schema,
        files: Sequence[ParquetFile],
        partitions: Sequence[Partition],
        watch: Watch,
    ) -> None:
        super().__init__(schema)
        self.files, self._partitions, self.watch = files, partitions, watch
        self.longest_piece = max((file.longest_run or 0 for file in files), default=0)

    def stored(self, number: int, name: str) -> str | None:
        lacking = self.files[number].schema.get_field_index(name) < 0
        return None if lacking or name in self._partitions[number] else name

    def recorded(self, number: int, name: str) -> RecordedType:
        return self._types.get(name, UNRECORDED)

    def conformed(
        self, number: int, arrays: Mapping[str, pa.Array], rows: int, names: Sequence[str]
    ) -> pa.Table:
        return self.typed(arrays, self._partitions[number], rows, names)

    def known_levels(self, name: str) -> Iterable[Hashable]:
        return {partition.get(name) for partition in self._partitions} - {None}
