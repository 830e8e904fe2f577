"""The states of a hierarchy: one for each contract, and one for each group.

Each group is a *node* of a tree. Node 0 is the root. A contract that has no group hangs from it, as
if alone in a new group.
"""

import json
import math
from typing import Self, TypeAlias

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Recursion
from stream_cred.projection.states.base import Groups, Path, room_for_figures
from stream_cred.projection.states.independent import KernelStates
from stream_cred.projection.states.table import StateTable

# As a model's kernels take it: each node's state, each node's parent, and the nodes to work on.
TreeArrays: TypeAlias = tuple[Floats, Array, Array]
_ROOT = 0
_BLOCK = 2**16  # events whose nodes are looked up at a time


class HierarchyStates(KernelStates):
    def __init__(self, recursion: Recursion, ledger: Ledger, arrived: int | None) -> None:
        super().__init__(recursion, ledger)
        assert recursion.tree
        self._tree = recursion.tree
        self._nodes: dict[Path, int] = {(): _ROOT}
        self._node_states = StateTable(recursion.tree.start, 1)
        self._parents = GrowingArray("i4")
        self._node_by_label = GrowingArray("i4")  # the root, for a label that has not been met
        self._past_groups = None if arrived is None else ledger.past_groups(arrived)

    @property
    def tree(self) -> TreeArrays:
        """With the node of each of the ledger's labels, for the fast update."""
        return self._tree_with(self._node_by_label.array)

    def _tree_with(self, nodes: Array) -> TreeArrays:
        return self._node_states.rows, self._parents.array, nodes

    def _node(self, path: Path) -> int:
        """The node of a group. A new one is added, after its parents."""
        if path not in self._nodes:
            parent = self._node(path[:-1])
            node = len(self._nodes)
            self._parents.reserve(node + 1)
            self._node_states.extend(node + 1)
            self._parents.array[node] = parent
            self._nodes[path] = node
        return self._nodes[path]

    def _nodes_of(self, rows: Array) -> Array:
        """The node that each contract hangs from."""
        ledger = self._ledger
        if self._past_groups is None:
            codes = ledger.entries.groups.take(rows)["group"]
        else:
            codes = self._past_groups[rows]
        self._node_by_label.reserve(ledger.labels.size + 1)
        nodes = self._node_by_label.array.take(codes)
        if nodes.all():
            return nodes
        for code in np.unique(codes[(nodes == _ROOT) & (codes > 0)]).tolist():
            path = tuple(json.loads(ledger.label_text(code)))
            # A void's group is not checked, and the version after it may inherit that.
            if len(path) == self.recursion.levels:
                self._node_by_label.array[code] = self._node(path)
        return self._node_by_label.array.take(codes)

    def step(self, events: Array) -> float:
        states = self._all_states()
        gain = math.nan
        for start in range(0, len(events), _BLOCK):
            block = events[start : start + _BLOCK]
            nodes = self._nodes_of(block["contract"])
            gain = self._fold.call(self._parameters, states, block, self._tree_with(nodes))
        return gain

    def reset(self, rows: Array) -> None:
        tree = self._tree_with(np.zeros(0, np.int32))
        self._tree.remove(self._parameters, self._all_states(), rows.astype(np.int32), tree)
        super().reset(rows)

    def read(self, rows: Array, time: float, group: Path | None = None) -> Floats:
        nodes = np.full(len(rows), _ROOT, np.int32)
        nodes[rows >= 0] = self._nodes_of(rows[rows >= 0])
        if group is not None:
            nodes[nodes == _ROOT] = self._node(group)
        figures = room_for_figures(len(rows))
        self._read.call(self._parameters, self._states_of(rows), self._tree_with(nodes), figures)
        return figures

    def read_groups(self) -> Groups:
        paths = self._paths_in_use()
        nodes = np.array([self._nodes[path] for path in paths], np.int32)
        depths = np.array([len(path) for path in paths], np.int32)
        figures = room_for_figures(len(paths))
        self._tree.read(self._parameters, depths, self._tree_with(nodes), figures)
        labels = {}
        for level in range(self.recursion.levels):
            names = [path[level] if level < len(path) else None for path in paths]
            labels[f"group_{level + 1}"] = pa.array(names, pa.string())
        return Groups(labels, figures)

    def _paths_in_use(self) -> list[Path]:
        """The groups that have a contract, and all those above them, in order."""
        in_use = set(self._nodes_of(np.arange(self._ledger.contracts.size)).tolist())
        paths: set[Path] = set()
        for path, node in self._nodes.items():
            if node in in_use:
                paths.update(path[:depth] for depth in range(1, len(path) + 1))
        return sorted(paths)

    def are_ungrouped(self, rows: Array) -> Array:
        return (rows >= 0) & (self._nodes_of(np.maximum(rows, 0)) == _ROOT)

    def borrow_groups(self, other: Self, rows: Array) -> None:
        self._nodes = other._nodes.copy()
        size = len(self._nodes)
        self._parents.reserve(size)
        self._node_states.extend(size)
        self._parents.array[:size] = other._parents.array[:size]
        self._node_states.rows[:size] = other._node_states.rows[:size]
        self._all_states()[rows] = other._all_states()[rows]
