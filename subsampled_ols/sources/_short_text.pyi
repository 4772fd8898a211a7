def encode(
    offsets: object, wide: bool, text: object, codes: object, table: object, count: int, /
) -> int:
    """Fill the int32 codes of some Arrow strings, and return how many values are known.

    The table has 2¹⁶ rows of three words, and starts as zeros. A row holds 15 bytes of text, their
    number, and their code plus 1. The result is -1 if a value is longer, or if there are too many.
    """
