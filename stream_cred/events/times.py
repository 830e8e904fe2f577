from typing import Literal, TypeAlias
TimeKind: TypeAlias = Literal["dates", "periods", "none"]
