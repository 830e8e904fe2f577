"""Read a number that is written seven bits to a byte, as in Parquet's headers and in xlsb."""

_VALUE_BITS = 0x7F
_MORE_FOLLOWS = 0x80


def read_varint(data: bytes, place: int, max_bytes: int) -> tuple[int, int]:
    """The number that starts at `place` with its lowest bits, and the place after it."""
    number = 0
    for shift in range(0, 7 * max_bytes, 7):
        byte = data[place]
        place += 1
        number |= (byte & _VALUE_BITS) << shift
        if not byte & _MORE_FOLLOWS:
            break
    return number, place
