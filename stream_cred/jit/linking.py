"""How one kernel calls another: through a second copy that is only ever linked into its callers.

numba would give each helper an entry from Python, which takes longer to compile than most helpers
do, and would compile it again for each constant argument. This takes a third off a first run.
"""

from functools import cached_property
from typing import Any

from numba.core import types
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function. Python calls it, and other kernels call its linked copy."""

    @cached_property
    def _numba_type_(self) -> Any:
        """The type that numba gives this function where another kernel names it."""
        options = self.targetoptions | {"no_cpython_wrapper": True}
        # An attribute, since the type alone would not keep the copy alive.
        self._linked_copy = _LinkedCopy(self.py_func, targetoptions=options)
        return types.Dispatcher(self._linked_copy)


class _LinkedCopy(CPUDispatcher):  # type: ignore[misc]
    """The copy of a kernel that other kernels call."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(_general_type, args)), kws)


def _general_type(argument_type: Any) -> Any:
    """The type to compile for, so that one compilation serves all constants and int32 too."""
    if argument_type == types.int32:
        return types.int64
    return unliteral(argument_type)
