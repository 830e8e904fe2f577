"""The states of a hierarchy: one a contract, and one a group."""

import json
import math
from typing import Self

import numpy as np
import pyarrow as pa

from stream_cred.engine.states.adjustment import Adjustment
from stream_cred.engine.states.base import Path, figure_columns
from stream_cred.engine.states.independent import KernelStates
from stream_cred.engine.states.table import StateTable
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.groups import find_memberships
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import FIGURES, Recursion

_BLOCK = 2**16


class HierarchyStates(KernelStates):
    """Node 0 is the root. A contract that has no group hangs from it, as if in a new group."""

    def __init__(
        self, recursion: Recursion, adjustment: Adjustment, ledger: Ledger, known: int | None
    ) -> None:
        super().__init__(recursion, adjustment, ledger)
        assert recursion.tree
        self._tree, self._groups = recursion.tree, StateTable(recursion.tree.start, 1)
        self._nodes: dict[Path, int] = {(): 0}
        self._parents = GrowingArray("i4")  # of each node
        self._leaves = GrowingArray("i4")  # the node for each of the ledger's group labels
        self._past = None  # each contract's group, if that of an earlier moment is wanted
        if known is not None:
            self._past = find_memberships(ledger.entries, ledger.contracts.size, known)[0]

    def _node(self, path: Path) -> int:
        if path not in self._nodes:
            parent, node = self._node(path[:-1]), len(self._nodes)
            self._parents.reserve(node + 1)
            self._groups.extend(node + 1)
            self._parents.array[node] = parent
            self._nodes[path] = node
        return self._nodes[path]

    def _leaves_of(self, rows: Array) -> Array:
        ledger = self._ledger
        codes = (ledger.entries.groups if self._past is None else self._past).take(rows)["group"]
        self._leaves.reserve(ledger.labels.size + 1)
        leaves = self._leaves.array.take(codes)
        if not leaves.all():
            for code in np.unique(codes[(leaves == 0) & (codes > 0)]).tolist():
                # A void's group is not checked, and the version after it may inherit that.
                if len(path := json.loads(ledger.labels.name(code - 1))) == self.recursion.levels:
                    self._leaves.array[code] = self._node(tuple(path))
            leaves = self._leaves.array.take(codes)
        return leaves

    @property
    def tree(self) -> tuple[Floats, Array, Array]:
        """As the model's kernels take it, but with the node of each label that has been met."""
        return self._tree_with(self._leaves.array)

    def _tree_with(self, nodes: Array) -> tuple[Floats, Array, Array]:
        return self._groups.rows, self._parents.array, nodes

    def step(self, events: Array) -> float:
        states, gain = self._all_states(), math.nan
        for start in range(0, len(events), _BLOCK):
            block = events[start : start + _BLOCK]
            leaves = self._leaves_of(block["contract"])
            gain = self._fold.call(self._parameters, states, block, self._tree_with(leaves))
        return gain

    def borrow_groups(self, other: Self, rows: Array) -> None:
        self._nodes, size = other._nodes.copy(), len(other._nodes)
        self._parents.reserve(size)
        self._groups.extend(size)
        self._parents.array[:size] = other._parents.array[:size]
        self._groups.rows[:size] = other._groups.rows[:size]
        self._all_states()[rows] = other._all_states()[rows]

    def reset(self, rows: Array) -> None:
        tree = self._tree_with(np.zeros(0, np.int32))
        self._tree.remove(self._parameters, self._all_states(), rows.astype(np.int32), tree)
        super().reset(rows)

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        leaves = np.zeros(len(rows), np.int32)
        leaves[rows >= 0] = self._leaves_of(rows[rows >= 0])
        if group is not None:
            leaves[leaves == 0] = self._node(group)
        out = np.empty((len(rows), len(FIGURES)))
        self._read.call(self._parameters, self._states_of(rows), self._tree_with(leaves), out)
        return self._adjustment.of(out)

    def ungrouped(self, rows: Array) -> Array:
        return (rows >= 0) & (self._leaves_of(np.maximum(rows, 0)) == 0)

    def groups(self) -> pa.Table:
        leaves = set(self._leaves_of(np.arange(self._ledger.contracts.size)).tolist())
        used = (path for path, node in self._nodes.items() if node in leaves)
        paths = sorted({path[:depth] for path in used for depth in range(1, len(path) + 1)})
        nodes = np.array([self._nodes[path] for path in paths], np.int32)
        depths, out = np.array([*map(len, paths)], np.int32), np.empty((len(paths), len(FIGURES)))
        self._tree.read(self._parameters, depths, self._tree_with(nodes), out)
        labels = {
            f"group_{level + 1}": pa.array(
                [(*p, *[None] * level)[level] for p in paths], pa.string()
            )
            for level in range(self.recursion.levels)
        }
        return pa.table(labels | figure_columns(self._adjustment.of(out)))
