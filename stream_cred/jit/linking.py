"""How one kernel calls another: through a twin that is only ever linked into its callers.

numba would give each helper an entry from Python, which takes longer to compile than most helpers
do, and would compile it again for each constant argument. This takes a third off a first run.
"""

from functools import cached_property
from typing import Any

from numba.core import types
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral


class _Twin(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = (types.int64 if kind == types.int32 else unliteral(kind) for kind in args)
        return super().get_call_template(tuple(plain), kws)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    @cached_property
    def _numba_type_(self) -> Any:
        """What numba takes it for inside another kernel. A type does not keep the twin alive."""
        options = self.targetoptions | {"no_cpython_wrapper": True}
        self._twin = _Twin(self.py_func, targetoptions=options)
        return types.Dispatcher(self._twin)
